"""A fitting's files say whose they are, notice a changed byte, and never replace another fitting."""

import csv
import random
import signal
import sys

import pytest

from edge.cli.main import main
from edge.fitting.saving import load_fitting, save
from edge.fitting.session import conduct
from protocol.errors import InputError
from protocol.provenance import this_evokd
from protocol.stimulation import Limits
from protocol.stimulation.fitting import FitSettings
from protocol.wire.client import Refused
from tests.edge.fitting.scripted import CEILINGS, begin, finish
from tests.edge.fitting.test_interruptions import arm_again, paused_at
from tests.hal.stimulator.lab import LIMITS

SETTINGS = FitSettings(electrodes=[1], montage={"contra": "MaR"})


def test_every_table_names_the_listener_the_fitting_and_the_evokd_that_made_it(tmp_path):
    result = finish(*begin(tmp_path))
    folder = save(result, tmp_path / "out")
    assert load_fitting(folder / "fitting.json").made_by() == this_evokd()
    for name in ("electrodes.csv", "levels.csv"):
        rows = csv.DictReader((folder / name).read_text("utf-8").splitlines())
        assert {(row["listener"], row["fitting"], row["evokd_version"]) for row in rows} == {
            ("test", result.fitting, this_evokd().version)
        }


def test_a_changed_byte_in_a_stored_fitting_is_named_and_it_is_not_resumed(tmp_path, capsys):
    lab, start = begin(tmp_path)
    path, rng = tmp_path / "fittings" / f"{finish(lab, start).fitting}.json", random.Random(0)
    intact = path.read_bytes()
    named = [intact.index(key) + len(key) + 1 for key in (b'"threshold_ua":', b'"listener":', b'"fitting":')]
    for place in [*named, 0, len(intact) - 1, *rng.sample(range(len(intact)), 25)]:
        path.write_bytes(intact[:place] + bytes([intact[place] ^ 1]) + intact[place + 1 :])
        with pytest.raises(InputError, match="has changed since it was written") as refusal:
            start("latest")
        assert refusal.value.code == "run_damaged"
        main(["export", str(path)])
        assert "run_damaged" in capsys.readouterr().err, place


def test_a_folder_is_overwritten_only_by_the_fitting_that_continues_it(tmp_path):
    lab, start = begin(tmp_path)
    first, out = paused_at(lab, start, 170), tmp_path / "out"
    resumed, rival = (finish(lab, lambda: start(first.fitting)) for _ in range(2))
    arm_again(lab, listener="someone else")
    other = finish(lab, start)
    folders = [save(each, out) for each in (first, resumed, rival, other)]
    assert folders == [out, out, out / rival.fitting, out / other.fitting]
    assert load_fitting(out / "fitting.json") == resumed


@pytest.mark.parametrize("first_signal", [signal.SIGINT, signal.SIGHUP])
def test_the_files_are_saved_after_a_second_ctrl_c_and_with_stdout_closed(
    tmp_path, monkeypatch, first_signal
):
    result = finish(*begin(tmp_path))

    def interrupted_twice(_):
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(first_signal)
        signal.raise_signal(signal.SIGINT)
        return result

    def closed(_):
        raise OSError("the terminal has gone")

    usual = signal.signal(
        first_signal, signal.default_int_handler
    )  # the tests may have been started deaf to it
    try:
        with monkeypatch.context() as patch:
            patch.setattr("edge.cli.fit._demo", interrupted_twice)
            patch.setattr(sys.stdout, "write", closed)
            assert main(["fit", "--demo", f"--out={tmp_path / 'out'}"]) == 1
    finally:
        signal.signal(first_signal, usual)
    assert load_fitting(tmp_path / "out" / "fitting.json") == result


class SuspendedClient:
    """Talks to the lab. `meanwhile` happens just before the first request of the op `before`."""

    def __init__(self, lab, before, meanwhile):
        self._lab, self._waiting = lab, {before: meanwhile}

    def request(self, op, **fields):
        self._waiting.pop(op, lambda: None)()
        try:
            return self._lab.ask(op, **fields)
        except InputError as error:
            raise Refused(str(error), error.code) from None


def conducted(lab, before, meanwhile):
    lab.ask("disarm", lease=lab.lease)
    lab.lease = None
    lab.wait(1)
    limits = Limits.model_validate(LIMITS | {"ceiling": CEILINGS, "listener": "S01"})
    return conduct(SuspendedClient(lab, before, meanwhile), limits, SETTINGS, 2.0, lambda _: None)


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("ctrl_c", [False, True])
def test_a_command_that_was_suspended_gets_its_own_fitting(tmp_path, monkeypatch, restart, ctrl_c):
    monkeypatch.setattr("edge.fitting.session._RENEW_S", 0)
    lab, start = begin(tmp_path)

    def fit_someone_else():
        lab.restart_daemon(crash=True) if restart else lab.wait(4)
        arm_again(lab, listener="S02")
        assert finish(lab, start).electrodes[0].outcome == "threshold"
        if ctrl_c:
            raise KeyboardInterrupt

    result = conducted(lab, "renew", fit_someone_else)
    assert (result.listener, result.state) == ("S01", "stopped")
    assert not any(fit.threshold_ua for fit in result.all_fits())


def test_ctrl_c_before_the_fitting_has_begun_gives_no_ones_result(tmp_path):
    lab, start = begin(tmp_path)
    finish(lab, start)

    def press_ctrl_c():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        conducted(lab, "fit", press_ctrl_c)
    assert lab.ask("stimulator")["state"] == "aborted"
