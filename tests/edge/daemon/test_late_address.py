"""The daemon starts before its network does. It runs in a network namespace of its own."""

import json
import subprocess

import zmq

from edge.daemon.process import EVOKD
from tests.edge.daemon.rig import wait_until
from tests.tools import tool, unavailable

ADDRESS = "192.0.2.1"  # set aside for documentation, and given only to that namespace's loopback
PORTS = {"samples": 26214, "publish": 26215, "control": 26216}


def test_it_is_ready_without_its_address_and_listens_there_once_it_is_up(tmp_path):
    apart = [tool("unshare"), "--user", "--map-root-user", "--net"]
    apart += ["sh", "-c", f'{tool("ip")} link set lo up && exec "$@"', "sh"]
    if subprocess.run([*apart, "true"], capture_output=True).returncode:
        unavailable("network namespaces can't be made here")
    subprocess.run([*EVOKD, "keygen", tmp_path / "me"], check=True, capture_output=True)
    public = zmq.auth.load_certificate(tmp_path / "me.key")[0].decode()
    endpoints = "".join(f'{name} = "tcp://{ADDRESS}:{port}"\n' for name, port in PORTS.items())
    config = tmp_path / "evokd.toml"
    config.write_text(
        f"[endpoints]\n{endpoints}[security]\nsecret_key_file = 'me.key_secret'\ncontrol = ['{public}']"
    )
    options, log = [f"--config={config}", f"--state-dir={tmp_path}", "--json"], tmp_path / "log"
    with (
        log.open("w") as errors,
        subprocess.Popen(
            [*apart, *EVOKD, "serve", *options], stdout=subprocess.PIPE, stderr=errors
        ) as daemon,
    ):

        def inside(*words):
            enter = ["nsenter", f"--target={daemon.pid}", "--user", "--net", "--preserve-credentials"]
            return subprocess.run([*enter, *words], check=True, capture_output=True, text=True).stdout

        try:
            assert daemon.stdout.readline(), log.read_text()
            assert "will wait for it" in inside(*EVOKD, "check", *options)
            inside("ip", "address", "add", f"{ADDRESS}/32", "dev", "lo")
            wait_until(lambda: log.read_text().count(" is up") == 3)
            keys = [f"--key={tmp_path}/me.key_secret", f"--server-key={tmp_path}/me.key"]
            status = inside(
                *EVOKD, "status", "--json", f"--control=tcp://{ADDRESS}:{PORTS['control']}", *keys
            )
        finally:
            daemon.terminate()
    assert json.loads(status)["state"] == "idle"
    assert (log.read_text().count("address_not_up"), daemon.returncode) == (3, 0)
