import json
import socket
import stat

import pytest
import zmq

from edge.cli.main import main
from edge.daemon.config import Config, is_local
from edge.daemon.sockets import Sockets, check_sockets
from protocol import BlockSender, Client, InputError, Keys, NoAnswer, Subscriber
from tests.edge.daemon.rig import PLAN, await_message, messages, tone

ANY_PORT = "tcp://127.0.0.1:*"


def config(**endpoints):
    return Config(endpoints=dict.fromkeys(("samples", "publish", "control"), ANY_PORT) | endpoints)


def test_each_key_has_only_the_right_that_it_is_listed_for(start_daemon, tmp_path, capsys):
    public = {}
    for name in ("daemon", "listener", "source", "operator", "stranger"):
        assert main(["keygen", str(tmp_path / name), "--json"]) == 0
        public[name] = json.loads(capsys.readouterr().out)["public_key"]
    keys = {name: Keys.load(tmp_path / f"{name}.key_secret", tmp_path / "daemon.key") for name in public}
    daemon = start_daemon(
        f"""[security]
        secret_key_file = "daemon.key_secret"
        listen = ["{public["listener"]}"]
        send = ["{public["source"]}"]
        control = ["{public["operator"]}"]"""
    )
    ends = daemon.endpoints
    with (
        Subscriber(ends.publish, keys=keys["listener"]) as listener,
        Client(ends.control, keys=keys["operator"], timeout_s=30) as operator,
    ):
        await_message(listener, "status")

        def assert_refused(name, right):
            """A client that connects again is refused again, so other refusals may come first."""
            assert any(
                public[name] in each.body["message"] and each.body["message"].endswith(f"security.{right}")
                for each in messages(listener)
                if each.body.get("code") == "key_refused"
            )

        for name in ("stranger", "listener", "source", None):
            with Client(ends.control, keys=keys.get(name), timeout_s=0.2, attempts=1) as client:
                with pytest.raises(NoAnswer):
                    client.start(PLAN)
                if name:
                    assert_refused(name, "control")
        with Subscriber(ends.publish, keys=keys["operator"]) as eavesdropper:
            assert_refused("operator", "listen")
            assert eavesdropper.receive(0.1) is None
        with BlockSender(ends.samples, keys=keys["listener"], timeout_s=0) as forger:
            forger.offer(tone(1))
            assert_refused("listener", "send")
        assert (operator.status().state, operator.status().samples) == ("idle", 0)
        with BlockSender(ends.samples, keys=keys["source"]) as source:
            source.send(tone(2))
        assert operator.wait_for_sample(3072).samples == 3072


def test_keygen_keeps_the_secret_private_and_never_replaces_a_key(tmp_path, capsys):
    assert main(["keygen", str(tmp_path / "lab.pc")]) == 0
    secret = tmp_path / "lab.pc.key_secret"
    before = secret.read_bytes()
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert zmq.curve_public(Keys.load(secret, secret).secret).decode() == capsys.readouterr().out.strip()
    assert main(["keygen", str(tmp_path / "lab.pc")]) == 2
    assert secret.read_bytes() == before


@pytest.mark.parametrize(
    "host", ["*", "0.0.0.0", "[::]", "eth0", "192.0.2.1", "127.0.0.1.example", "127.0.0.1;*"]
)
def test_only_loopback_counts_as_local(host):
    assert not is_local(f"tcp://{host}:5555")
    assert all(map(is_local, ["tcp://127.0.0.2:1", "tcp://[::1]:1", "tcp://localhost:1", "ipc://x"]))


@pytest.mark.parametrize("name", ["samples", "publish", "control"])
def test_an_open_address_without_keys_stops_start_up_before_anything_is_bound(name, capsys, monkeypatch):
    monkeypatch.setattr(zmq, "Context", None)
    assert main(["serve", f"--{name}", "tcp://*:26214"]) == 2
    complaint = capsys.readouterr().err
    assert complaint.count("\n") == 1
    assert all(word in complaint for word in (name, "loopback", "evokd keygen"))


def test_a_port_or_path_in_use_is_left_to_its_owner(tmp_path):
    (tmp_path / "notes").write_text("mine")
    first = Sockets(config(publish=f"ipc://{tmp_path}/p"))
    try:
        for taken in (first.endpoints.control, first.endpoints.publish, f"ipc://{tmp_path}/notes"):
            for attempt in (check_sockets, Sockets):
                with pytest.raises(InputError, match="in use"):
                    attempt(config(samples=taken))
    finally:
        first.close()
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize("path", ["no/such/folder", "x" * 200])
def test_a_path_that_cannot_be_bound_is_named_before_the_kernels_load(tmp_path, path):
    with pytest.raises(InputError, match="check the address"):
        check_sockets(config(publish=f"ipc://{tmp_path}/p", control=f"ipc://{tmp_path}/{path}"))
    assert not list(tmp_path.iterdir())


def test_the_ipc_path_of_a_dead_daemon_is_taken_over(tmp_path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(tmp_path / "s"))
    check_sockets(config(samples=f"ipc://{tmp_path}/s"))
    sockets = Sockets(config(samples=f"ipc://{tmp_path}/s"))
    sockets.close()
    assert sockets.endpoints.samples == f"ipc://{tmp_path}/s"
