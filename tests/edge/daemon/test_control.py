import asyncio
import uuid

import msgpack
import pytest
import zmq

from edge.daemon.control import REMEMBERED_REPLIES, Control
from edge.daemon.extension import Op
from protocol.wire.messages import Request
from tests.edge.daemon.rig import PLAN, ask, plain_socket


@pytest.fixture
def req(daemon):
    with plain_socket(zmq.REQ, daemon.endpoints.control) as socket:
        yield socket


def test_a_repeated_id_gets_the_first_reply_even_on_a_new_connection(daemon, req):
    started = ask(req, "start", id="start-once", plan=PLAN)
    stopped = ask(req, "stop", id="stop-once")
    with plain_socket(zmq.REQ, daemon.endpoints.control) as other:
        assert ask(other, "start", id="start-once", plan=PLAN) == started
        assert ask(other, "stop", id="stop-once") == stopped
    assert started == {"v": 1, "id": "start-once", "ok": True, "result": {"run": started["result"]["run"]}}
    assert stopped["ok"]
    assert ask(req, "status")["result"]["state"] == "idle"


@pytest.mark.parametrize(
    ("op", "fields", "code", "cause"),
    [
        ("stop", {}, "no_run", "no run"),
        ("snapshot", {}, "no_run", "no run"),
        ("statsu", {}, "unknown_op", "'status'"),
        ("status", {"verbose": True}, "bad_request", "verbose"),
        ("status", {"v": 2}, "unsupported_version", '"v": 1'),
        ("status", {"id": None}, "bad_request", "id"),
        ("start", {}, "bad_request", "plan"),
        ("start", {"plan": PLAN | {"montge": {}}}, "bad_request", "'montage'"),
        ("start", {"plan": {"trial": PLAN["trial"] * 65}}, "bad_request", "64"),
        ("start", {"plan": PLAN, "label": "x" * 300_000}, "too_large", "262,144"),
        ("show", {"run": ".."}, "no_such_run", "no run"),
    ],
)
def test_a_bad_request_gets_a_code_and_its_cause(req, op, fields, code, cause):
    reply = ask(req, op, **fields)
    assert (reply["ok"], reply["error"]["code"]) == (False, code)
    assert cause in reply["error"]["message"]


def test_a_second_start_leaves_the_first_run_alone(req):
    run = ask(req, "start", plan=PLAN)["result"]["run"]
    assert ask(req, "start", plan=PLAN)["error"]["code"] == "run_active"
    assert ask(req, "status")["result"]["run"] == run


def test_a_dealer_without_a_delimiter_is_answered_in_kind(daemon):
    with plain_socket(zmq.DEALER, daemon.endpoints.control) as dealer:
        assert ask(dealer, "status", id=7)["id"] == 7


async def on_this_thread(call):
    return call()


def answers(ops, *requests):
    """The replies to pairs of an id and an op, which are all sent at once."""

    async def answer_all():
        control = Control(ops, on_this_thread)
        frames = (msgpack.packb({"v": 1, "id": request_id, "op": op}) for request_id, op in requests)
        return await asyncio.gather(*(control.answer([memoryview(frame)]) for frame in frames))

    return list(map(msgpack.unpackb, asyncio.run(answer_all())))


def test_polling_never_makes_the_daemon_forget_a_deed():
    deeds = []
    ops = {"do": Op(Request, lambda _: deeds.append(1) or {}), "look": Op(Request, lambda _: {}, True)}
    polls = [(number, "look") for number in range(REMEMBERED_REPLIES + 1)]
    assert answers(ops, ("deed", "do"), *polls, ("deed", "do"))[-1]["ok"]
    assert deeds == [1]


def test_a_retry_while_the_first_try_is_under_way_shares_its_reply():
    deeds = []

    async def slowly(_):
        deeds.append(1)
        await asyncio.sleep(0)
        return {"deeds": len(deeds)}

    replies = answers({"do": Op(Request, slowly)}, ("a", "do"), ("a", "do"))
    assert [reply["result"] for reply in replies] == [{"deeds": 1}] * 2


def test_a_handler_that_fails_is_an_error_reply():
    assert (
        answers({"divide": Op(Request, lambda _: 1 / 0)}, ("a", "divide"))[0]["error"]["code"] == "internal"
    )


def test_requests_sent_without_waiting_are_carried_out_and_answered_in_order(daemon):
    ops = ["start", "runs", "status", "stop", "status"]
    with plain_socket(zmq.DEALER, daemon.endpoints.control) as dealer:
        for op in ops:
            fields = {"plan": PLAN} if op == "start" else {}
            dealer.send(msgpack.packb({"v": 1, "id": uuid.uuid4().hex, "op": op, **fields}))
        started, listed, during, _, after = (msgpack.unpackb(dealer.recv())["result"] for _ in ops)
    assert (listed["runs"][0]["run"], listed["runs"][0]["state"]) == (started["run"], "running")
    assert (during["state"], after["state"]) == ("running", "idle")
