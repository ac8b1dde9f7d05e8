"""Asks the daemon for its state, then prints each estimate. Needs only pyzmq and msgpack.

python watch.py [CONTROL] [PUBLISH]
"""

import sys
import uuid

import msgpack
import zmq

control_endpoint = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:26216"
publish_endpoint = sys.argv[2] if len(sys.argv) > 2 else "tcp://127.0.0.1:26215"
context = zmq.Context()
context.linger = 0

control = context.socket(zmq.REQ)
control.connect(control_endpoint)
control.send(msgpack.packb({"v": 1, "id": uuid.uuid4().hex, "op": "status"}))
if not control.poll(5000):
    sys.exit(f"no answer from {control_endpoint}; is evokd serve running?")
reply = msgpack.unpackb(control.recv())
if not reply["ok"]:
    sys.exit(reply["error"]["message"])
print("daemon is", reply["result"]["state"], flush=True)

subscriber = context.socket(zmq.SUB)
subscriber.tcp_keepalive, subscriber.tcp_keepalive_idle, subscriber.tcp_keepalive_intvl = 1, 3, 2
subscriber.connect(publish_endpoint)
subscriber.subscribe("estimate")
while True:
    topic, body, *arrays = subscriber.recv_multipart()
    for estimate in msgpack.unpackb(body)["estimates"]:
        if estimate["amplitude_uv"] is not None:
            what = "{segment} {measure} {channel} {amplitude_uv:.3f} uV".format(**estimate)
            print(what, "detected" if estimate["detected"] else "not detected", flush=True)
