// The server renders the page and escapes its text; this only swaps in the newest rendering.
const EVERY_MS = 1000;
const STALE_MS = 3500; // three missed answers
let shown = "";
let answeredAt = Date.now();

function show(text) {
  const main = document.querySelector("main");
  const next = new DOMParser().parseFromString(text, "text/html").querySelector("main");
  for (const open of main.querySelectorAll("details[open]")) {
    next.querySelector(`#${open.id}`)?.setAttribute("open", "");
  }
  main.replaceWith(next);
  document.title = `${next.querySelector(".kind").textContent}: ${next.querySelector("h1").textContent} · evokd`;
  shown = text;
}

function showOutOfDate() {
  const main = document.querySelector("main");
  // A final page stays true after its command has exited.
  if (main.classList.contains("final") || main.querySelector("#offline")) return;
  const alert = document.createElement("p");
  alert.id = "offline";
  alert.className = "alert";
  alert.textContent = "evokd isn't answering. What follows is out of date.";
  main.querySelector(".alerts").prepend(alert);
  main.classList.add("out-of-date");
  main.querySelector(".kind").textContent = "Out of date";
  for (const outlook of main.querySelectorAll(".outlook")) outlook.textContent = "–";
  document.title = `Out of date: ${main.querySelector("h1").textContent} · evokd`;
  shown = "";
}

async function refresh() {
  // A hidden tab's timers may fire only once a minute, and it would miss the end of the run.
  // So a hidden tab asks again at once, and the server does the waiting.
  const isPaced = document.hidden;
  let waitMs = isPaced ? 0 : EVERY_MS;
  try {
    const reply = await fetch(isPaced ? "main?paced" : "main", { signal: AbortSignal.timeout(5000) });
    if (!reply.ok) throw new Error(reply.statusText);
    const text = await reply.text();
    if (text !== shown) show(text);
    answeredAt = Date.now();
  } catch {
    showOutOfDate();
    waitMs = EVERY_MS;
  }
  if (waitMs) setTimeout(refresh, waitMs);
  else refresh();
}

// A phone that wakes shows the page as it was when it fell asleep.
document.addEventListener("visibilitychange", () => {
  if (Date.now() - answeredAt > STALE_MS) showOutOfDate();
});

setTimeout(refresh, EVERY_MS);
