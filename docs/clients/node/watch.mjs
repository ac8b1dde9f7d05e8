// Asks the daemon for its state, then prints each estimate.
//
//   npm install && node watch.mjs [CONTROL] [PUBLISH]

import { randomUUID } from "node:crypto";
import { decode, encode } from "@msgpack/msgpack";
import { Request, Subscriber } from "zeromq";

const [controlEndpoint = "tcp://127.0.0.1:26216", publishEndpoint = "tcp://127.0.0.1:26215"] =
  process.argv.slice(2);

function fail(message) {
  console.error(message);
  process.exit(1);
}

const control = new Request({ linger: 0, receiveTimeout: 5000 });
control.connect(controlEndpoint);
await control.send(encode({ v: 1, id: randomUUID(), op: "status" }));
const [frame] = await control
  .receive()
  .catch(() => fail(`no answer from ${controlEndpoint}; is evokd serve running?`));
const reply = decode(frame);
if (!reply.ok) fail(reply.error.message);
console.log("daemon is", reply.result.state);

const subscriber = new Subscriber({ tcpKeepalive: 1, tcpKeepaliveIdle: 3, tcpKeepaliveInterval: 2 });
subscriber.connect(publishEndpoint);
subscriber.subscribe("estimate");
for await (const [, body] of subscriber) {
  for (const { segment, measure, channel, amplitude_uv, detected } of decode(body).estimates) {
    if (amplitude_uv === null) continue;
    console.log(segment, measure, channel, amplitude_uv.toFixed(3), "uV", detected ? "detected" : "not detected");
  }
}
