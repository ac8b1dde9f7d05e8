"""`evokd fit` as an operator meets it: the preview, and an abort that fails."""

import json
import threading

import pytest

from edge.cli.main import main
from edge.daemon.process import DaemonProcess
from hal.stimulator.adapter import Adapter, Device
from hal.stimulator.server import AdapterServer
from tests.edge.daemon.rig import wait_until

SETTINGS = 'electrodes = [11]\n[montage]\nreference = "Fz"\ncontra = "MaR"\n'
LIMITS = """listener = "S01"
profile = "{profile}"
electrode_area_mm2 = 0.15
[[ceiling]]
electrode = 11
rate_pps = 83
phase_us = 25
burst_pulses = 1
{levels}
"""


def dry_run(folder, profile, levels, *options):
    (folder / "settings.toml").write_text(SETTINGS)
    (folder / "limits.toml").write_text(LIMITS.format(profile=profile, levels=levels))
    files = [str(folder / "settings.toml"), f"--limits={folder}/limits.toml"]
    return main(["fit", *files, "--dry-run", f"--control=ipc://{folder}/nobody", *options])


@pytest.mark.parametrize(
    ("profile", "levels", "highest_ua", "shown"),
    [
        ("cic4", "start_ua = 150\nceiling_ua = 306", 17.5 * 100 ** (158 / 255), "158 CL"),
        ("cic3", "start_level = 130\nceiling_level = 170", 10 * 175 ** (170 / 255), "170 CL"),
        ("medel", "start_ua = 150\nceiling_ua = 420", 88 * 600 / 127, "level 88 of range 2"),
    ],
)
def test_the_preview_gives_the_highest_level_in_both_units(
    tmp_path, capsys, profile, levels, highest_ua, shown
):
    assert dry_run(tmp_path, profile, levels, "--json") == 0
    printed = capsys.readouterr()
    (row,) = json.loads(printed.out)["levels"]
    assert (row["highest_ua"], row["highest_level"]) == (pytest.approx(highest_ua), shown)
    assert f"{highest_ua:.1f}" in printed.err
    assert shown in printed.err


def test_a_digit_too_many_is_refused_before_the_daemon_hears_of_it(tmp_path, capsys):
    assert dry_run(tmp_path, "cic4", "start_ua = 150\nceiling_ua = 3060") == 2
    assert "3060 µA, and the device gives at most 1750" in capsys.readouterr().err


class Stuck(Device):
    """Found playing, and deaf to `stop` until it is mended."""

    profile, mended, on = "cic4", False, True

    def start(self, program):
        raise AssertionError("nothing was armed")

    def stop(self):
        self.on &= not self.mended

    def playing(self):
        return self.on


def test_an_abort_that_the_device_ignores_fails_in_the_exit_code_the_status_and_the_log(tmp_path, capsys):
    device, done = Stuck(), threading.Event()
    with AdapterServer(Adapter(device), "tcp://127.0.0.1:*") as server:
        serving = threading.Thread(target=lambda: [server.serve(0.02) for _ in iter(done.is_set, True)])
        serving.start()
        config = tmp_path / "evokd.toml"
        config.write_text(f'[stimulator]\nadapter = "{server.endpoint}"\nprofile = "cic4"')
        try:
            with DaemonProcess(tmp_path, config) as daemon, daemon.client() as client:
                control = f"--control={daemon.endpoints.control}"
                for option in ("--abort", "--reset"):
                    assert main(["fit", option, control]) != 0
                    assert "use the hardware stop" in capsys.readouterr().err
                main(["status", control])
                assert capsys.readouterr().out.startswith("ALARM: THE DEVICE MAY STILL BE PLAYING")
                assert "use the hardware stop" in daemon.log()

                device.mended = True
                wait_until(lambda: client.request("stimulator")["silence"] == "confirmed")
                assert main(["fit", "--abort", control]) == 0
                assert "confirmed silence" in capsys.readouterr().out
        finally:
            done.set()
            serving.join()


def test_an_abort_that_reaches_no_daemon_says_to_use_the_hardware_stop(tmp_path, capsys):
    assert main(["fit", "--abort", f"--control=ipc://{tmp_path}/nobody"]) != 0
    assert "use the hardware stop" in capsys.readouterr().err
