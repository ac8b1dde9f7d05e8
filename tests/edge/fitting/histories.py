"""Random histories of a fitting that is paused, aborted, restarted and resumed, with the real fitter and engine.

python -m tests.edge.fitting.histories [FIRST_SEED] [COUNT]
"""

import math
import random
import tempfile
from pathlib import Path
from unittest import mock

from edge.fitting.listeners import DEAD_ELECTRODE, listener
from hal.simulated import vary
from hal.simulated.physiology import levels
from hal.stimulator.adapter import Adapter
from protocol.stimulation.fitting import FitResult
from tests.edge.fitting.judge import STEP_DB, Judge, Sitting
from tests.edge.fitting.live_lab import ENGINE_SEES_A_MUSCLE, GAINS, RECORDING_FAULTS, STEP_S, live_lab
from tests.hal.stimulator.histories import PROFILES, run_many
from tests.hal.stimulator.lab import DEVICE_LEASE_S

SITTINGS_IN_A_HISTORY = 5
MONTAGE = {"reference": "Fz", "ipsi": "MaL", "contra": "MaR", "inverted": True}
KINDS = [
    *[{"procedure": "threshold"}] * 3,
    *[{"procedure": "array", "interval_db": 2}] * 3,
    {"procedure": "growth"},
    {"procedure": "burst_slope", "burst_pulses": [1, 4]},
    {"procedure": "sweep", "measure": "assr"},
]
MOMENTS = ["any", "any", "any", "a level's first instant", "between levels", "a finding", "a finding", "none"]
INTERRUPTIONS = [
    *["pause", "abort", "crash"] * 2,
    *["pause, then abort", "shut down", "stop the run", "disarm", "lose the client", "lose the link"],
    "restart the adapter",
]
MISHAPS = [None] * 8 + ["twitch"] * 3 + list(RECORDING_FAULTS)


class Clinic:
    """Two listeners take turns in the chair. They have the same head, so only the names keep them apart."""

    def __init__(self, folder, seed):
        self.rng = rng = random.Random(seed)
        electrodes = rng.choice([[9, DEAD_ELECTRODE], [DEAD_ELECTRODE, 9], [9, 10], [10, 9]])
        self.settings = rng.choice(KINDS) | {"electrodes": electrodes, "montage": MONTAGE, "max_level_s": 45}
        # Quiet EEG and a start close to the threshold let a short history reach every stage of a search.
        head = vary(listener(seed), scale=rng.uniform(0.15, 0.4))
        self.rate_pps = 500 if "measure" in self.settings else 83
        thresholds_ua = {
            each: levels(head.hearing, each, 1, self.rate_pps).threshold_ua for each in electrodes
        }
        self.starts_ua = {each: ua * rng.uniform(0.8, 1.0) for each, ua in thresholds_ua.items()}
        self.tops_ua = {each: ua * rng.uniform(1.3, 1.9) for each, ua in self.starts_ua.items()}
        if rng.random() < 0.15:
            head = vary(head, compliance_ua=1.05 * self.starts_ua[electrodes[0]])
        self.lab = live_lab(folder, head, seed, PROFILES[seed % 3])
        self.judge = Judge(self.lab, DEAD_ELECTRODE)
        self.lab.after_step, self.lab.host.on_warning = self.judge.follow, self.judge.told
        self.sittings, self.story = [], []

    def sit(self):
        """One fitting, from arming to its end."""
        rng = self.rng
        mishap, moment, interruption = rng.choice(MISHAPS), rng.choice(MOMENTS), rng.choice(INTERRUPTIONS)
        mishap_s, until_s = rng.choice([0, rng.uniform(0, 30)]), rng.uniform(0, 45)
        self.story.append(
            f"{mishap} after {mishap_s:.1f} s; {interruption} at {moment} after {until_s:.1f} s"
        )
        sitting, resume = self.choose_sitting()
        # A fresh fitting has nothing to compare a gain with, so there the gain changes only once it has begun.
        if mishap_s == 0 and (mishap not in GAINS or sitting.resumes):
            self.befall(mishap)
        self.begin(sitting, resume)
        self.run_for(mishap_s)
        self.befall(mishap)
        self.await_moment(moment, until_s)
        self.interrupt(interruption)
        self.recover()
        self.judge.check(sitting, self.result(sitting))
        other = rng.choice(self.sittings)  # a command that was suspended asks for its own fitting again
        self.judge.check(other, self.result(other))

    def choose_sitting(self):
        rng = self.rng
        name = rng.choice(["A"] * 5 + ["B"])
        own = [each for each in self.sittings if each.listener == name]
        how = rng.choice(["latest"] * 5 + ["by id"] * 2 + ["afresh"]) if own else "afresh"
        earlier = None if how == "afresh" else own[-1] if how == "latest" else rng.choice(own)
        ceilings_ua = {each: self.choose_ceiling_ua(each, earlier) for each in self.tops_ua}
        self.story[-1] += f"; {name} {how}, under {ceilings_ua}"
        resume = "latest" if how == "latest" else earlier and earlier.fitting
        return Sitting(name, self.starts_ua, ceilings_ua, earlier), resume

    def choose_ceiling_ua(self, electrode, earlier):
        """A clinician may lower it below the loudest level so far, and raise it again later."""
        stimuli = [
            each for sitting in (earlier.chain() if earlier else []) for each in sitting.stimuli.values()
        ]
        played_ua = [each.peak_ua for each in stimuli if each.electrode == electrode]
        if not played_ua or self.rng.random() < 0.6:
            return self.tops_ua[electrode]
        return max(self.starts_ua[electrode], max(played_ua) * self.rng.uniform(0.75, 0.98))

    def begin(self, sitting, resume):
        lab, pulse = self.lab, {"rate_pps": self.rate_pps, "phase_us": 25, "burst_rate_pps": 10_000}
        ceilings = [
            pulse | {"electrode": each, "start_ua": self.starts_ua[each], "ceiling_ua": ua, "burst_pulses": 4}
            for each, ua in sitting.ceilings_ua.items()
        ]
        limits = {"listener": sitting.listener, "electrode_area_mm2": 0.15, "max_step_db": STEP_DB}
        lab.wait(0.5)
        lab.arm(limits | {"ceiling": ceilings})
        self.judge.begin(sitting)
        sitting.fitting = lab.ask("fit", lease=lab.lease, settings=self.settings, resume=resume)["fitting"]
        self.sittings.append(sitting)
        self.judge.seen["resumes"] += bool(resume)

    def befall(self, mishap):
        if mishap == "twitch" and self.rate_pps == 83:  # the monitor can't watch a faster rate
            self.lab.eeg.twitch_above_ua = self.rng.uniform(0.9, 1.2) * min(self.starts_ua.values())
        elif mishap in RECORDING_FAULTS:
            self.lab.eeg.fault = mishap

    def is_running(self):
        return self.lab.ask("stimulator")["state"] == "playing"

    def run_for(self, seconds, until=lambda: False):
        end_s = self.lab.now_s + seconds
        while self.lab.now_s < end_s and self.is_running() and not until():
            self.lab.wait(STEP_S)

    def await_moment(self, moment, after_s):
        lab, told = self.lab, len(self.lab.host.warnings)
        if moment == "a finding":
            self.run_for(after_s + 20, lambda: len(lab.host.warnings) > told)
            self.judge.seen[ENGINE_SEES_A_MUSCLE] += lab.host.warnings[told:] == [ENGINE_SEES_A_MUSCLE]
            self.run_for(self.rng.choice([0, 0, 0.1, 0.2]))
            return
        self.run_for(120 if moment == "none" else after_s)
        run = lab.host.run_id
        if moment == "a level's first instant":
            self.run_for(50, lambda: lab.host.run_id != run)
            self.run_for(self.rng.choice([0, 0, 0.1, 0.3, 1.0]))
        elif moment == "between levels":
            self.run_for(50, lambda: not lab.device.playing())

    def interrupt(self, how):
        lab, sitting = self.lab, self.judge.sitting
        was_running = self.is_running()
        self.judge.seen[how] += was_running
        sitting.silent_after_s = lab.now_s
        if how.startswith("pause") and was_running:
            lab.ask("pause")
            lab.wait(self.rng.choice([0, 0.125]) if how != "pause" else 4)
        if how.endswith("abort"):
            lab.ask("abort")
        elif how == "stop the run" and lab.host.run_id:
            lab.host.stop_run()
        elif how == "disarm":
            lab.send(lab.request("disarm", lease=lab.lease))
        elif how == "restart the adapter":
            lab.adapter = Adapter(lab.device)
        elif how == "lose the client":
            sitting.silent_after_s += 2 + 2 * STEP_S
            lab.wait(3, renewing=False)
        elif how == "lose the link":
            sitting.silent_after_s += DEVICE_LEASE_S + STEP_S
            lab.wire.mode = "down"
            lab.wait(1.5)
            lab.wire.mode = "up"
        elif how in ("crash", "shut down"):
            sitting.crashed = how == "crash"
            sitting.silent_after_s += (DEVICE_LEASE_S + STEP_S) * sitting.crashed
            lab.restart_daemon(crash=sitting.crashed)

    def recover(self):
        """What the clinician does before the next fitting."""
        lab = self.lab
        lab.wait(1)
        lab.send(lab.request("disarm", lease=lab.lease or ""))
        lab.lease, lab.eeg.fault, lab.eeg.twitch_above_ua = None, None, math.inf
        lab.wait(1)
        status = lab.ask("stimulator")
        assert "evokd failed" not in status["reason"]
        if status["latch"]:
            lab.ask("reset", latch=status["latch"])

    def result(self, sitting):
        return FitResult.model_validate(self.lab.ask("fitting", fitting=sitting.fitting))


def live_through(seed, sittings=SITTINGS_IN_A_HISTORY):
    """One history, and counts of what it came to try. Raises AssertionError where a line is broken."""
    with tempfile.TemporaryDirectory() as folder, mock.patch("os.fsync"):
        clinic = Clinic(Path(folder), seed)
        try:
            for _ in range(sittings):
                clinic.sit()
        except Exception as error:
            error.add_note("\n".join([f"seed {seed}, {clinic.settings}:", *clinic.story]))
            raise
        finally:
            clinic.lab.daemon.close()
    return clinic.judge.seen


if __name__ == "__main__":
    run_many(live_through, usual_count=1000)
