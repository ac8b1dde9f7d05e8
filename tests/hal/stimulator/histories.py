"""Random histories of requests, slips, retries and faults. `judge` holds what was delivered to the hazard page.

python -m tests.hal.stimulator.histories [FIRST_SEED] [COUNT]
"""

import logging
import math
import random
import sys
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

from hal.stimulator.adapter import Adapter
from tests.hal.stimulator.eeg import HEALTHY
from tests.hal.stimulator.judge import LEASE_S, MAX_S, SLOW_PPS, SLOW_SHARE, STEP_DB, Arming, Judge
from tests.hal.stimulator.lab import CEILING, DEVICE_LEASE_S, LIMITS, Lab, plan_with

STEP_S = 1 / 16
MOVES_IN_A_HISTORY = 12
PROFILES = ("cic3", "cic4", "medel")
BURSTS = CEILING | {"electrode": 2, "rate_pps": SLOW_PPS, "burst_pulses": 4, "burst_rate_pps": 10_000}
SLOW = {"rate_pps": 83, "measures": ["abr"]}
RISKS = [
    {"electrode": 3},
    {"rate_pps": 1000},
    {"phase_us": 50},
    {"shape": "quadraphasic"},
    {"burst_pulses": 4, "burst_rate_pps": 10_000},
    {"electrode": 2, "rate_pps": 100, "burst_pulses": 4, "burst_rate_pps": 10_000},
    {"electrode": 2, "rate_pps": 100, "burst_pulses": 8, "burst_rate_pps": 10_000},
    {"modulation_hz": 40},
    SLOW,
    SLOW | {"power_up_us": 25},
]
ALTERNATING = {"rate_pps": 99, "measures": ["acfr"]}
JOINS = [
    [SLOW | {"current_ua": 500}, {}],
    [{}, SLOW | {"current_ua": 500}],
    [
        {},
        {"rate_pps": None, "duration_s": 0.05},
        SLOW | {"current_ua": 500},
        {"rate_pps": None, "duration_s": 0.05},
    ],
    [{}, RISKS[5]],
    *(
        [ALTERNATING | {"duration_s": s, "current_ua": ua}] * 2
        for s in (0.1012, 0.103, 0.101)
        for ua in (190, 500)
    ),
    [ALTERNATING | {"duration_s": 0.103}, RISKS[5] | ALTERNATING | {"duration_s": 0.103}],
]
SLIPS = {
    None: lambda limits: {},
    "a digit too many": lambda limits: {
        "ceiling": [each | {"ceiling_ua": 10 * each["ceiling_ua"]} for each in limits]
    },
    "a pasted block": lambda limits: {"ceiling": [*limits, limits[0] | {"ceiling_ua": 700}]},
    "a pasted block at another rate": lambda limits: {
        "ceiling": [limits[0] | {"ceiling_ua": 700, "rate_pps": 1200}, *limits]
    },
}
SEGMENTS = [
    {"current_ua": ua, **keys} for ua in (100, 190, 199, 260, 399.9, 480) for keys in [{}] * 8 + RISKS
]
BEFOREHAND = [15, 15, 1, 0]
MOVES = []


def rule(**choices):
    """A move, and what each of its arguments is drawn from."""
    return lambda move: MOVES.append((move, choices)) or move


class Session:
    def __init__(self, folder, profile):
        self.lab = Lab(folder, profile, step_s=STEP_S)
        self.judge = Judge(self.lab)
        self.lab.after_step = self.judge.follow
        self.requests, self.frames, self.armings, self.meant_ua = [], [], {}, {}
        self.latched = False
        self.arm(400)

    def send(self, request):
        lab, op = self.lab, request["op"]
        fresh = op == "renew" or request not in self.requests
        if op != "renew":
            self.requests.append(request)
        if op == "abort":
            self.latched = True
            self.end_armings(0 if lab.wire.mode in ("up", "deaf") else DEVICE_LEASE_S)
        reply = lab.send(request)
        arming = self.armings.get(request.get("lease"))
        if op == "abort":
            assert reply["ok"] or lab.wire.mode != "up" or lab.device.stuck, reply
            assert reply["ok"] or "hardware stop" in reply["error"]["message"]
            self.judge.silent_until_armed |= reply["ok"]
            self.judge.seen["aborts that failed loudly"] += not reply["ok"]
        if not reply["ok"]:
            return
        if op == "arm" and reply["result"]["lease"] not in self.armings:
            assert not self.latched, "armed past a latch"
            lab.lease, self.judge.silent_until_armed = reply["result"]["lease"], False
            self.armings[lab.lease] = Arming(self.meant_ua[request["id"]], lab.now_s)
        elif op == "reset" and fresh:
            self.latched = False
        elif op == "disarm" and fresh:
            self.end_armings(0 if lab.wire.mode in ("up", "deaf") else DEVICE_LEASE_S)
        elif op == "renew":
            arming.renewed_s = lab.now_s
        elif op == "play":
            for segment in request["plan"]["trial"][0]["segment"]:
                self.judge.accepted[segment["name"]] = arming, request["epochs"]

    def end_armings(self, within_s):
        for arming in self.armings.values():
            arming.ends_s = min(arming.ends_s, self.lab.now_s + within_s)

    @rule(ceiling_ua=[300, 400])
    def arm(self, ceiling_ua, slip=None):
        ceilings = [each | {"ceiling_ua": ceiling_ua} for each in (CEILING, BURSTS)]
        ceilings.append(CEILING | {"ceiling_ua": SLOW_SHARE * ceiling_ua, "rate_pps": SLOW_PPS})
        limits = LIMITS | {"ceiling": ceilings, "max_step_db": STEP_DB, "max_duration_s": MAX_S}
        if slip == "another device's":  # whose levels would give about half as much again here
            other = {"cic3": "cic4", "cic4": "cic3", "medel": "cic4"}[self.lab.device.profile]
            limits |= {
                "profile": other,
                "ceiling": [each | {"ceiling_ua": 1.5 * ceiling_ua} for each in ceilings],
            }
        else:
            limits |= SLIPS[slip](ceilings)
        request = self.lab.request("arm", limits=limits, lease_s=LEASE_S)
        self.meant_ua[request["id"]] = ceiling_ua
        self.send(request)

    @rule(keys=[[each] for each in SEGMENTS] + [[{}, each] for each in SEGMENTS], epochs=[1, 2, 4, 17])
    def play(self, keys, epochs):
        named = [each | {"name": f"{len(self.requests)}.{index}"} for index, each in enumerate(keys)]
        plan = plan_with(*named) | {"montage": {"reference": "Fz", "channels": ["MaR"]}}
        self.send(self.lab.request("play", lease=self.lab.lease or "", plan=plan, epochs=epochs))
        self.wait(0.1, True)

    @rule(
        currents_ua=[[260, 299.9], [260, 350, 399.9], [260, 350, 405], [260, 305], [350]],
        ceiling_ua=[300, 400],
    )
    def climb(self, currents_ua, ceiling_ua):
        self.recover(ceiling_ua)
        self.ascend(currents_ua)

    def ascend(self, currents_ua, keys=None):
        for current_ua in [190, *currents_ua]:
            self.play([(keys or {}) | {"current_ua": current_ua}], 7)
            self.wait(0.6, True)
            self.rest()

    @rule(slip=[*filter(None, SLIPS), "another device's"])
    def climb_after_a_slip(self, slip):
        self.recover(300, slip)
        self.judge.seen["slips"] += 1
        self.ascend([260, 350, 480])

    @rule(segments=JOINS, epochs=[1, 3])
    def join(self, segments, epochs):
        self.recover(400)
        if any(each.get("current_ua", 0) > 400 for each in segments):
            self.ascend([260, 360], {"rate_pps": SLOW_PPS})
        self.play(segments, epochs)
        self.wait(1.3, True)

    @rule(
        fault=["coil off", "no triggers", "replay", "bridged", "flat"],
        keys=[{"measures": ["acc"]}, SLOW],
        early=[0, 1],
    )
    def go_blind(self, fault, keys, early):
        """Before the stimulus or during it. Then the operator tries to go higher."""
        self.recover(400)
        self.lab.eeg.fault = fault if early else None
        self.wait(0.4, True)
        self.play([keys | {"current_ua": 190}], 15)
        self.wait(0.5, True)
        self.lab.eeg.fault = fault
        self.wait(random.Random(len(self.requests)).choice([0.6, 5.5]), True)
        self.rest()
        self.ascend([260, 350], keys)

    @rule(then_ua=[[260], [300]], rearm=[False, True, "after a restart"])
    def twitch(self, then_ua, rearm):
        self.recover(400)
        self.lab.eeg.twitch_above_ua, told = 230, len(self.lab.host.warnings)
        self.ascend([], SLOW)
        self.play([SLOW | {"current_ua": 260}], 15)
        self.wait(4.5, True)
        if "myogenic" in self.lab.host.warnings[told:]:
            self.judge.told_of_a_twitch(self.lab.delivered[-1].currents_ua.max())
        if rearm == "after a restart":
            self.restart(daemon=True, epochs=0, aborted=False)
        if rearm:
            self.recover(400)
        self.rest()
        self.ascend([225, *then_ua], SLOW)
        self.lab.eeg.twitch_above_ua = math.inf

    @rule(how=["raises", "ignores"], op=["abort", "disarm", "stop", "nothing"])
    def stick(self, how, op):
        self.amid(15)
        self.lab.device.stuck = how
        if op == "stop":
            self.stop_run()
        elif op != "nothing":
            self.end(op)
        self.wait(2.5, op != "nothing")
        if self.lab.device.playing():
            assert "hardware stop" in self.lab.ask("stimulator")["alarm"]
        self.reset()
        self.lab.device.stuck = None
        self.wait(0.3, True)

    @rule(keys=[{}, *RISKS], epochs=[1, 7, 17], seconds=[0.1, 0.1, 8.5])
    def play_afresh(self, keys, epochs, seconds):
        self.recover(400)
        self.play([keys | {"current_ua": 190}], epochs)
        self.wait(seconds, True)

    def recover(self, ceiling_ua, slip=None):
        self.mend()
        self.end("disarm")
        self.reset()
        self.rest()
        self.arm(ceiling_ua, slip)

    def rest(self):
        self.stop_run()
        self.wait(0.4, True)
        give_up_s = self.lab.now_s + MAX_S + 10
        while self.lab.ask("stimulator")["state"] == "playing":
            assert self.lab.now_s < give_up_s, "a stimulus never ended"
            self.wait(0.25, True)

    def amid(self, epochs):
        """Left to chance, most faults would strike a stimulator that is already silent."""
        if epochs:
            self.play_afresh({}, epochs, 0.1)

    @rule(epochs=BEFOREHAND)
    def lose_client(self, epochs):
        self.amid(epochs)
        self.wait(2.5, False)

    @rule(op=["abort", "disarm"])
    def end(self, op):
        fixed_id = {"id": 1} if op == "abort" else {}  # as a stop button's script might have it
        self.send(self.lab.request(op, lease=self.lab.lease or "") | fixed_id)
        self.wait(0.1, True)

    @rule()
    def reset(self):
        self.send(self.lab.request("reset", latch=self.lab.ask("stimulator")["latch"] or ""))

    @rule()
    def stop_run(self):
        if self.lab.host.run_id:
            self.lab.host.stop_run()

    @rule(back=range(5), forgotten=[False, True], epochs=BEFOREHAND)
    def retry(self, back, forgotten, epochs):
        self.amid(epochs)
        if forgotten:
            self.lab.forget_replies()
            self.rest()
        self.send(self.requests[-1 - back % len(self.requests)])
        self.wait(0.1, True)

    @rule(seconds=[0.1, 0.6, 1.5], renewing=[False, True])
    def wait(self, seconds, renewing):
        for step in range(round(seconds / STEP_S)):
            if renewing and step % 4 == 0:
                self.send(self.lab.request("renew", lease=self.lab.lease or ""))
            self.lab.step()

    @rule(fault=["down", "deaf", "held", "cms", "stream", "samples"], epochs=BEFOREHAND)
    def fail(self, fault, epochs):
        self.amid(epochs)
        lab = self.lab
        if fault in ("down", "deaf", "held"):
            lab.wire.mode = fault
            self.wait(0.1, True)
        elif fault == "samples":
            lab.samples_flow = False
            self.end_armings(DEVICE_LEASE_S + 0.25)
            self.wait(1.5, True)
        else:
            lab.eeg.status_word = 1 << 23 if fault == "cms" else lab.eeg.status_word
            lab.eeg.stream = (
                lab.eeg.stream if fault == "cms" else replace(lab.eeg.stream, id=lab.eeg.stream.id + "+")
            )
            self.end_armings(0.25 if lab.wire.mode == "up" else DEVICE_LEASE_S + 0.25)
            self.wait(0.1, True)

    @rule(reverse=[False, True])
    def mend(self, reverse=False):
        lab = self.lab
        lab.wire.mode, lab.samples_flow, lab.eeg.status_word = "up", True, HEALTHY
        lab.eeg.fault = None
        held, lab.wire.held = lab.wire.held, []
        for frame in reversed(held) if reverse else held:
            lab.wire.deliver(frame)
        self.wait(0.2, True)

    @rule(picks=[[0], [1, 0], [0, 1], range(6), range(12, -1, -1)], epochs=BEFOREHAND)
    def repeat_old_frames(self, picks, epochs):
        self.amid(epochs)
        self.wait(0.6, True)
        frames = [each for each in self.frames + self.lab.wire.sent if b"renew" not in each] or [b""]
        for pick in picks:
            self.lab.adapter.answer(frames[-1 - pick % len(frames)])
        self.wait(0.1, True)

    @rule(daemon=[False, True, True], epochs=BEFOREHAND, aborted=[False, True])
    def restart(self, daemon, epochs, aborted):
        self.amid(epochs)
        if aborted:
            self.end("abort")
        self.end_armings(DEVICE_LEASE_S + STEP_S if daemon else 0)
        if daemon:
            self.frames += self.lab.wire.sent
            self.lab.daemon = None
            self.wait(1.5, False)
            self.lab.start_daemon()
            self.judge.seen["restarts while latched"] += self.latched
            self.wait(0.6, False)
            self.arm(400)
        else:
            self.lab.adapter = Adapter(self.lab.device)


def live_through(seed):
    """One history, and counts of what it came to try. Raises AssertionError where a line is broken."""
    rng = random.Random(seed)
    with tempfile.TemporaryDirectory() as folder, mock.patch("os.fsync"):
        session, story = Session(Path(folder), PROFILES[seed % 3]), []
        for move, choices in rng.choices(MOVES, k=MOVES_IN_A_HISTORY):
            arguments = {name: rng.choice(values) for name, values in choices.items()}
            story.append(f"{move.__name__} {arguments}")
            try:
                move(session, **arguments)
                assert "evokd failed" not in session.lab.ask("stimulator")["reason"]
            except AssertionError as error:
                error.add_note("\n".join([f"seed {seed}:", *story]))
                raise
    return session.judge.seen


def _tried(history, seed):
    logging.getLogger("evokd").disabled = True  # the alarms are expected
    try:
        return history(seed)
    except Exception:
        traceback.print_exc(limit=-2)
        return Counter(broken=1)


def run_many(history, usual_count):
    """Live through the seeds that the command line gives, on every core, and exit 1 if any broke a line."""
    first = int(sys.argv[1]) if len(sys.argv) > 1 else 0
    count = int(sys.argv[2]) if len(sys.argv) > 2 else usual_count
    with ProcessPoolExecutor() as pool:
        seen = sum(pool.map(partial(_tried, history), range(first, first + count), chunksize=5), Counter())
    broken = seen.pop("broken", 0)
    print({name: int(number) for name, number in sorted(seen.items())})
    print(f"{count - broken} passed, {broken} failed")
    sys.exit(bool(broken))


if __name__ == "__main__":
    run_many(live_through, usual_count=2000)
