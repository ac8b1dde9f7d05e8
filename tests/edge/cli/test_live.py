"""What the person at the rig sees, and how commands find their daemon."""

import json
import re
import signal
import subprocess
import time
import urllib.request

import pytest

from edge.cli import options
from edge.cli.main import main
from edge.cli.watch_text import screen_text
from edge.daemon.live_check import rejected_shares
from edge.daemon.process import EVOKD
from edge.report.live_state import TOPICS, LiveState
from edge.storage.store import RunStore
from protocol import Results
from tests.edge.daemon.rig import PLAN, cut, listening, messages, play, tone, wait_until

ANY_PORTS = "[endpoints]\n" + "".join(
    f'{name} = "tcp://127.0.0.1:*"\n' for name in ("samples", "publish", "control")
)
SMALL_RIG = ["simulate", "--channels=4", "--sample-rate-hz=8192"]


def screen_once(state, subscriber, condition):
    def shown():
        while message := subscriber.receive(0.05):
            state.take(message)
        text = screen_text(state.now(), "")
        return text if condition(text) else None

    return wait_until(shown)


def test_a_bad_electrode_is_shown_before_any_run(daemon):
    block = tone(5, channels=("A", "B", "C"))
    block.samples[:, 1] *= 40
    with listening(daemon, "check") as subscriber:
        play(daemon, [block])
        # The last check of an earlier test's stream is repeated to a new subscriber.
        message = next(
            each
            for each in messages(subscriber)
            if each.body.get("settled") and [one["name"] for one in each.body["channels"]] == ["A", "B", "C"]
        )
    assert [each["fault"] for each in message.body["channels"]] == [None, "noisy", None]
    assert message.arrays["trace_uv"].shape == (128, 3)


def test_a_warning_goes_once_it_no_longer_stands_and_leads_until_then(start_daemon):
    daemon, state = start_daemon("[limits]\nsilent_after_s = 0.3"), LiveState()
    with listening(daemon, *TOPICS) as subscriber, daemon.client() as client, daemon.sender() as sender:
        client.start(PLAN, label="left ear")
        text = screen_once(state, subscriber, lambda text: "source_silent" in text)
        assert re.match(
            r"NOT LIVE: The rig has sent no samples.*\nleft ear .*\nWarning \(source_silent\)", text
        )
        blocks = iter(cut(tone(600), 64))

        def mended(text):
            sender.send(next(blocks))
            return "source_silent" not in text

        screen_once(state, subscriber, mended)


def test_the_share_rejected_counts_lost_epochs_and_each_channels_own():
    what = {"segment": "s", "measure": "assr", "method": "auto"}
    results = Results(
        estimates=[what | {"channel": "A", "epochs": 76}, what | {"channel": "B", "epochs": 20}],
        epoch_counts=[
            {"segment": "s", "expected": 101, "analysed": 80, "lost": {"gap": 20, "unfinished": 1}}
        ],
    )
    assert rejected_shares(results) == pytest.approx({"A": 0.24, "B": 0.8})


@pytest.fixture
def live(tmp_path):
    (tmp_path / "evokd.toml").write_text(ANY_PORTS)
    return [
        *EVOKD,
        "live",
        f"--config={tmp_path / 'evokd.toml'}",
        f"--state-dir={tmp_path}",
        "abr-with-controls",
    ]


def test_one_command_shows_a_bad_electrode_and_ctrl_c_keeps_the_run(live, tmp_path):
    command = [*live, *SMALL_RIG, "--fault", "mal=noisy", "--speed=3", "--label", "S01"]
    command = ["env", "--default-signal=INT", *command]  # a job in the background inherits deafness to it
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        url = next(line for line in process.stderr if "live page" in line).split()[-1]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert any(line.startswith("CHECK: MaL: noisy") for line in process.stdout)
        direct.open(url).close()  # the command waits for a page only if one is open
        process.send_signal(signal.SIGINT)
        while "ended, and is kept" not in (page := direct.open(f"{url}main").read().decode()):
            time.sleep(0.2)
        out, err = process.communicate(timeout=120)
    run = RunStore(tmp_path).get("latest").summary()
    assert (process.returncode, run.state, run.label) == (0, "finished", "S01")
    assert run.duration_s < 200  # of the 246 s that the simulation has
    assert "Warning (bad_electrode): MaL: noisy" in out
    assert f"evokd report {run.run}" in err
    assert f"S01 (run {run.run})" in out
    assert f"<dt>Epochs</dt><dd>{run.epochs}</dd>" in page
    assert "bad_electrode" in page  # only the final results have this warning


def test_a_slip_in_the_rigs_options_is_named(live):
    done = subprocess.run(
        [*live, "replay", "missing.bdf"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=120,
    )
    assert done.returncode == 2
    assert "missing.bdf" in done.stdout.splitlines()[-1]


def test_beside_a_running_daemon_it_says_how_to_use_that_one(daemon, live, tmp_path):
    config = tmp_path / "evokd.toml"
    config.write_text(ANY_PORTS.replace("tcp://127.0.0.1:*", daemon.endpoints.control, 1))
    done = subprocess.run([*live, *SMALL_RIG], capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert daemon.endpoints.control in done.stderr
    assert "use `evokd start` and `evokd watch`" in done.stderr


@pytest.mark.parametrize("by", ["option", "variable", "service"])
def test_clients_find_the_daemon_and_its_runs_from_its_configuration(
    daemon, by, tmp_path, monkeypatch, capsys
):
    config = tmp_path / "evokd.toml"
    control = daemon.endpoints.control.replace("127.0.0.1", "0.0.0.0")
    config.write_text(f'[endpoints]\ncontrol = "{control}"\n[storage]\nstate_dir = "{daemon.state_dir}"')
    monkeypatch.setattr(options, "SERVICE_CONFIG", config if by == "service" else tmp_path / "none")
    monkeypatch.setenv("EVOKD_CONFIG", str(config)) if by == "variable" else monkeypatch.delenv(
        "EVOKD_CONFIG"
    )
    named = [f"--config={config}"] * (by == "option")
    with daemon.client() as client:
        run = client.start(PLAN)
    assert main(["status", "--json", *named]) == 0
    assert json.loads(capsys.readouterr().out)["run"] == run
    assert main(["stop", *named]) == main(["runs", *named]) == 0
    assert run in capsys.readouterr().out


def test_a_broken_configuration_that_nobody_named_leaves_the_defaults(tmp_path, monkeypatch, capsys):
    (tmp_path / "evokd.toml").write_text("[endpoints")
    monkeypatch.setenv("EVOKD_CONFIG", str(tmp_path / "evokd.toml"))
    assert main(["runs"]) == 0
    assert "Using the default endpoints" in capsys.readouterr().err
    assert main(["runs", f"--config={tmp_path / 'evokd.toml'}"]) == 2
