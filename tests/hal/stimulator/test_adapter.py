import subprocess

import pytest
import zmq
from zmq.auth import create_certificates

from edge.cli.main import main
from edge.daemon.process import EVOKD
from hal.simulated.rig import SimulatedDevice
from hal.stimulator.adapter import Adapter
from hal.stimulator.backends import RemoteStimulator
from hal.stimulator.conformance import WAIT_S, Conformance
from hal.stimulator.profiles import PROFILES
from hal.stimulator.server import AdapterServer
from protocol.adapter import AdapterRequest
from protocol.wire.sockets import Keys


class KeepsItsToken(Adapter):
    def disarm(self, reason):
        super().disarm(reason)
        self._token = "always the same"


class PlaysAgain(Adapter):
    def _play(self, number, program):
        self._number = 0
        super()._play(number, program)


class TakesAnyLease(Adapter):
    def _extend(self, until_s):
        self._until_s, self._number = until_s, self._number if self._until_s else 0


class IgnoresInverted(Adapter):
    def _play(self, number, program):
        for table in program.trials[0].tables:
            vars(table)["inverted"] = None
        super()._play(number, program)


def broken_rules(kind, profile="cic4", watchful=True, can_alternate=True):
    device = SimulatedDevice(profile)
    device.can_alternate = can_alternate
    adapter = kind(device)

    def wait():
        device.advance(device.clock_s() + WAIT_S)
        if watchful:
            adapter.watch()

    return [finding.rule for finding in Conformance(adapter.answer, wait).findings() if finding.fault]


@pytest.mark.parametrize("profile", PROFILES)
def test_the_reference_adapter_conforms(profile):
    assert broken_rules(Adapter, profile) == []


@pytest.mark.parametrize(
    ("kind", "watchful", "rule"),
    [
        (KeepsItsToken, True, "aborts, and refuses late requests"),
        (PlaysAgain, True, "plays no number twice, nor one that was stopped"),
        (TakesAnyLease, True, "refuses a wrong token and a lease that is too long or over"),
        (Adapter, False, "falls silent when the lease lapses, unprompted"),
    ],
)
def test_the_check_catches_a_faulty_adapter(kind, watchful, rule):
    assert broken_rules(kind, watchful=watchful) == [rule]


def test_a_device_that_cannot_alternate_conforms_only_if_its_adapter_refuses_to():
    assert broken_rules(Adapter, can_alternate=False) == []
    assert broken_rules(IgnoresInverted, can_alternate=False) == [
        "alternates polarity if it says that it can, and otherwise refuses to"
    ]


def test_with_keys_only_the_allowed_daemon_is_answered():
    own, allowed, stranger = (zmq.curve_keypair() for _ in range(3))
    with AdapterServer(Adapter(SimulatedDevice("cic4")), "tcp://127.0.0.1:*", own[1], [allowed[0]]) as server:
        keys = [Keys(*stranger, own[0]), None, Keys(*allowed, own[0])]
        *refused, daemon = links = [
            RemoteStimulator(server.endpoint, PROFILES["cic4"], each) for each in keys
        ]
        answers = 0
        while answers < 50:
            for link in links:
                link.send(AdapterRequest(id=1, op="state"))
            server.serve(0.01)
            answers += len(daemon.receive())
        assert [link.receive() for link in refused] == [[], []]
        for link in links:
            link.close()


def test_the_template_once_filled_in_passes_the_check_over_a_socket(tmp_path, capsys):
    assert main(["adapter", "template"]) == 0
    path, template = tmp_path / "device.py", capsys.readouterr().out
    path.write_text(template)
    assert main(["adapter", "run", str(path)]) == 2
    assert "fill in stop()" in capsys.readouterr().err
    for call, body in {
        "start": "self.end_s = self.clock_s() + program.duration_s",
        "stop": "self.end_s = 0",
        "playing": "return self.clock_s() < self.end_s",
    }.items():
        template = template.replace(f'raise NotImplementedError("fill in {call}()")', body)
    path.write_text(template)
    (adapter_key, adapter_secret), (own_key, own_secret) = (
        create_certificates(tmp_path, name) for name in "ab"
    )
    command = [*EVOKD, "adapter", "run", path, "--bind=tcp://127.0.0.1:*", "--key", adapter_secret]
    with subprocess.Popen([*command, "--allow", own_key], stdout=subprocess.PIPE, text=True) as process:
        try:
            check = ["adapter", "check", process.stdout.readline().strip(), "--key", own_secret]
            assert main([*check, "--server-key", adapter_key]) == 2
            assert main([*check, "--server-key", adapter_key, "--no-listener"]) == 0, capsys.readouterr()
        finally:
            process.terminate()
    assert process.returncode == 0


def test_an_open_address_needs_keys(tmp_path, capsys):
    assert main(["adapter", "run", str(tmp_path / "absent.py"), "--bind=tcp://*:26217"]) == 2
    assert "isn't loopback" in capsys.readouterr().err
