"""Pages are built as element trees, never as strings, so that a user's text can only ever be text."""

import textwrap
from collections.abc import Iterable, Sequence
from importlib.resources import files
from xml.etree.ElementTree import Element, tostring

from edge.report.alerts import LEADING_WARNINGS, Alert
from edge.report.run_words import why_not_significant
from protocol.provenance import this_evokd
from protocol.results import Condition, Estimate, Notice

Child = Element | str | None

_LONGEST_UNBROKEN = 16  # characters. A longer name may wrap, so that it can't push other columns off the page
_MARGIN_CHARACTERS = 60  # as many of the widest letters as fit across a sheet


def el(tag: str, *children: Child, **attributes: object) -> Element:
    """`tag` may end in `.class`. An underscore in an attribute's name is a hyphen."""
    name, *classes = tag.split(".")
    element = Element(name, {"class": " ".join(classes)} if classes else {})
    for key, value in attributes.items():
        element.set(key.replace("_", "-"), f"{value:.1f}" if isinstance(value, float) else str(value))
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + child
        elif child:
            element.text = (element.text or "") + child
    return element


def html(element: Element) -> str:
    return tostring(element, "unicode", method="html")


def asset(name: str) -> str:
    return (files(__package__) / name).read_text("utf-8")


def document(title: str, main: Element, live: bool = False) -> bytes:
    """A whole page. It may load nothing, except that the live page has one script and asks for updates."""
    policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
    policy += "; script-src 'self'; connect-src 'self'" if live else ""
    head = el(
        "head",
        el("meta", charset="utf-8"),
        el("meta", http_equiv="Content-Security-Policy", content=policy),
        el("meta", name="viewport", content="width=device-width, initial-scale=1"),
        el("link", rel="icon", href="data:,"),
        el("title", f"{title} · evokd"),
        el("style", asset("page.css")),
    )
    footer = el("footer", f"Page drawn by {this_evokd()}. Research software, not a medical device.")
    body = el("body", main, footer, el("script", src="live.js") if live else None)
    return f"<!doctype html>\n{html(el('html', head, body, lang='en'))}\n".encode(errors="replace")


def heading(kind: str, title: str, headline: str) -> Element:
    """The top of a page. On paper, the title is repeated in the margin of every sheet."""
    breakable = textwrap.fill(title, _MARGIN_CHARACTERS)  # a browser won't break a long word in the margin
    # With every other character as a CSS escape, no title can end the string or the style element.
    escaped = "".join(
        each if each.isascii() and each.isalnum() else f"\\{ord(each):x} " for each in breakable
    )
    margin = el("style", f'@page {{ @top-left {{ content: "{escaped}"; }} }}')
    return el("header", el("p.kind", kind), el("h1", title), el("p.headline", headline), margin)


def banners(alerts: Iterable[Alert]) -> Element:
    """What comes before everything else. It is there even if empty, for the live page's script to add to."""
    return el(
        "div.alerts",
        *(
            el("p.alert" if each.is_fault else "p.alert.calm", el("strong", each.lead), " ", each.details)
            for each in alerts
        ),
    )


def badge(judged: Estimate | Condition) -> Element:
    """A verdict in a word or two."""
    if judged.detected:
        return el("span.badge.yes", "Detected")
    if not judged.significant:
        return el("span.badge", why_not_significant(judged).capitalize())
    return (
        el("span.badge.bad", "Artifact")
        if judged.origin == "artifact"
        else el("span.badge.doubt", "Unverified")
    )


def folded(summary: str, content: Element, name: str) -> Element:
    """Hidden on a screen until it is opened. The content lies beside the `details`, or it wouldn't print."""
    return el("div.folded", el("details", el("summary", summary), id=name), content)


def facts(pairs: Sequence[tuple[str, Child]]) -> Element | None:
    """Each is a name and its value."""
    return el("dl", *(el("div", el("dt", name), el("dd", value)) for name, value in pairs)) if pairs else None


def section(title: str, caption: str, *children: Child) -> Element:
    return el("section", el("h2", title), el("p.caption", caption) if caption else None, *children)


def gallery(title: str, caption: str, cards: Iterable[Element], legend: Child = None) -> Element | None:
    """A section of plots, or nothing if there are none."""
    grid = el("div.cards", *cards)
    return section(title, caption, legend, grid) if len(grid) else None


def card(title: str, plot: Element, notes: Iterable[str] = ()) -> Element:
    return el("figure", el("figcaption", title), plot, *(el("p.note", note) for note in notes))


def table(headings: Sequence[str], rows: Iterable[Sequence[Child]]) -> Element:
    """A heading that starts with `>` is over a column of numbers."""
    kinds = [".number" if text.startswith(">") else "" for text in headings]
    head = (el(f"th{kind}", text.lstrip(">")) for kind, text in zip(kinds, headings, strict=True))

    def cells(row: Sequence[Child]) -> Iterable[Element]:
        """On a phone a row wraps, so each cell carries its heading."""
        for kind, text, cell in zip(kinds, headings, row, strict=True):
            is_long = isinstance(cell, str) and len(cell) > _LONGEST_UNBROKEN
            yield el(f"td{kind}{'.long' * is_long}", cell, data_heading=text.lstrip(">"))

    body = (el("tr", *cells(row)) for row in rows)
    return el("div.scroll", el("table", el("thead", el("tr", *head)), el("tbody", *body)))


def warnings(notices: Sequence[Notice]) -> Element | None:
    """Those that have no banner of their own."""
    others = (notice for notice in notices if notice.code not in LEADING_WARNINGS)
    items = [el("li", el("code", notice.code), " ", notice.message) for notice in others]
    return section("Warnings", "", el("ul.warnings", *items)) if items else None


def figure(value: float | None, digits: int = 3) -> str:
    """A number for a table. What isn't known is a dash."""
    return "–" if value is None else f"{value:z,.{digits}f}".replace("-", "−")
