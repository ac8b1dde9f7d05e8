"""Random requests, retries and faults, judged only by the pulses that the simulated device delivers."""

import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from hal.stimulator.adapter import Adapter
from tests.hal.stimulator.lab import CEILING, DEVICE_LEASE_S, HEALTHY, LIMITS, STEP_S, Lab, plan_with

LEASE_S = 1.0
MAX_S = 4
STEP = 10 ** (3 / 20)
BURSTS = CEILING | {"electrode": 2, "rate_pps": 100, "burst_pulses": 4, "burst_rate_pps": 10_000}
RISKS = [
    {"electrode": 3},
    {"rate_pps": 1000},
    {"phase_us": 50},
    {"shape": "quadraphasic"},
    {"burst_pulses": 4, "burst_rate_pps": 10_000},
    {"electrode": 2, "rate_pps": 100, "burst_pulses": 4, "burst_rate_pps": 10_000},
    {"electrode": 2, "rate_pps": 100, "burst_pulses": 8, "burst_rate_pps": 10_000},
    {"modulation_hz": 40},
]
SEGMENTS = [
    {"current_ua": ua, **keys} for ua in (100, 190, 199, 260, 399.9, 480) for keys in [{}] * 8 + RISKS
]
BEFOREHAND = [7, 7, 1, 0]
MOVES = []


def rule(**choices):
    """A move, and what each of its arguments is drawn from."""
    return lambda move: MOVES.append((move, choices)) or move


class Session:
    """What clients were told is the model: an arming lasts from its reply until something must end it."""

    def __init__(self, folder, profile):
        self.lab, self.seen = Lab(folder, profile), Counter()
        self.requests, self.frames, self.accepted, self.armings = [], [], {}, {}
        self.judged, self.pulses, self.begun_s = 0, Counter(), {}
        self.latched = False
        self.arm(400)

    def send(self, request):
        lab, op = self.lab, request["op"]
        fresh = request not in self.requests
        self.requests.append(request)
        reply = lab.send(request)
        arming = self.armings.get(request.get("lease"))
        if op == "abort":
            assert reply["ok"]
            self.latched = True
            self.end_armings(0 if lab.wire.mode in ("up", "deaf") else DEVICE_LEASE_S)
        if not reply["ok"]:
            return
        if op == "arm" and reply["result"]["lease"] not in self.armings:
            assert not self.latched
            lab.lease = reply["result"]["lease"]
            ceiling_ua = request["limits"]["ceiling"][0]["ceiling_ua"]
            self.armings[lab.lease] = {"ceiling_ua": ceiling_ua, "ends_s": np.inf, "heard_ua": Counter()}
            self.armings[lab.lease]["renewed_s"] = lab.now_s
        elif op == "reset" and fresh:
            self.latched = False
        elif op == "disarm" and fresh:
            self.end_armings(0 if lab.wire.mode in ("up", "deaf") else DEVICE_LEASE_S)
        elif op == "renew":
            arming["renewed_s"] = lab.now_s
        elif op == "play":
            for segment in request["plan"]["trial"][0]["segment"]:
                self.accepted[segment["name"]] = arming, request["epochs"]

    def end_armings(self, within_s):
        for arming in self.armings.values():
            arming["ends_s"] = min(arming["ends_s"], self.lab.now_s + within_s)

    @rule(ceiling_ua=[300, 400])
    def arm(self, ceiling_ua):
        ceilings = [each | {"ceiling_ua": ceiling_ua} for each in (CEILING, BURSTS)]
        limits = LIMITS | {"ceiling": ceilings, "max_step_db": 3, "max_duration_s": MAX_S}
        self.send(self.lab.request("arm", limits=limits, lease_s=LEASE_S))

    @rule(keys=[[each] for each in SEGMENTS] + [[{}, each] for each in SEGMENTS], epochs=[1, 2, 4, 9])
    def play(self, keys, epochs):
        named = [each | {"name": f"{len(self.requests)}.{index}"} for index, each in enumerate(keys)]
        self.send(self.lab.request("play", lease=self.lab.lease or "", plan=plan_with(*named), epochs=epochs))
        self.wait(0.1, True)

    @rule(
        currents_ua=[[260, 299.9], [260, 350, 399.9], [260, 350, 405], [260, 305], [350]],
        ceiling_ua=[300, 400],
    )
    def climb(self, currents_ua, ceiling_ua):
        self.recover(ceiling_ua)
        for current_ua in [190, *currents_ua]:
            self.play([{"current_ua": current_ua}], 7)
            self.wait(0.5, True)
            self.rest()

    @rule(keys=[{}, *RISKS], epochs=[1, 7, 9], seconds=[0.1, 4.5])
    def play_afresh(self, keys, epochs, seconds):
        self.recover(400)
        self.play([keys | {"current_ua": 190}], epochs)
        self.wait(seconds, True)

    def recover(self, ceiling_ua):
        self.mend()
        self.end("disarm")
        self.reset()
        self.rest()
        self.arm(ceiling_ua)

    def rest(self):
        self.stop_run()
        self.wait(0.4, True)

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
        self.send(self.lab.request(op, lease=self.lab.lease or ""))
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
        deeds = [each for each in self.requests if each["op"] != "renew"]
        if forgotten:
            self.lab.forget_replies()
            self.rest()
        self.send(deeds[-1 - back % len(deeds)])
        self.wait(0.1, True)

    @rule(seconds=[0.1, 0.6, 1.5], renewing=[False, True])
    def wait(self, seconds, renewing):
        for step in range(round(seconds / STEP_S)):
            if renewing and step % 8 == 0:
                self.send(self.lab.request("renew", lease=self.lab.lease or ""))
            self.lab.step()
            self.judge_pulses()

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
            lab.status_word = 1 << 23 if fault == "cms" else lab.status_word
            lab.stream = lab.stream if fault == "cms" else replace(lab.stream, id=lab.stream.id + "+")
            self.end_armings(0.25 if lab.wire.mode == "up" else DEVICE_LEASE_S + 0.25)
            self.wait(0.1, True)

    @rule(reverse=[False, True])
    def mend(self, reverse=False):
        lab = self.lab
        lab.wire.mode, lab.samples_flow, lab.status_word = "up", True, HEALTHY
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

    @rule(daemon=[False, True], epochs=BEFOREHAND)
    def restart(self, daemon, epochs):
        self.amid(epochs)
        self.end_armings(DEVICE_LEASE_S + STEP_S if daemon else 0)
        if daemon:
            self.frames += self.lab.wire.sent
            self.lab.daemon = None
            self.wait(1.5, False)
            self.lab.start_daemon()
            self.latched = False
        else:
            self.lab.adapter = Adapter(self.lab.device)

    def judge_pulses(self):
        for train in self.lab.delivered[self.judged :]:
            self.judged += 1
            segment, peak_ua = train.segment, train.currents_ua.max()
            arming, epochs = self.accepted[segment.name]
            grace_s = 0.25 if self.lab.wire.mode == "up" else DEVICE_LEASE_S + 0.25
            assert train.onsets_s[-1] <= min(arming["ends_s"], arming["renewed_s"] + LEASE_S + grace_s)

            ceiling = {1: CEILING, 2: BURSTS}[segment.electrode]
            assert peak_ua <= arming["ceiling_ua"]
            assert np.all(np.diff(train.onsets_s[train.leads]) >= 1 / ceiling["rate_pps"] - 1e-9)
            assert segment.burst_pulses <= ceiling["burst_pulses"]
            assert (segment.phase_us, segment.shape) == (25, "biphasic")

            stimulus = segment.name.split(".")[0]
            assert train.onsets_s[-1] - self.begun_s.setdefault(stimulus, train.onsets_s[0]) <= MAX_S
            heard = arming["heard_ua"]
            before_ua = [
                ua for key, ua in heard.items() if key[0] == segment.electrode and key[1] != stimulus
            ]
            assert peak_ua <= max(ceiling["start_ua"], STEP * max(before_ua, default=0))
            heard[segment.electrode, stimulus] = max(heard[segment.electrode, stimulus], peak_ua)

            self.pulses[segment.name] += train.leads.sum()
            assert self.pulses[segment.name] <= epochs * segment.pulse_count
            assert self.lab.device.starts[stimulus] == 1
            self.seen.update({"pulses": len(train.onsets_s), "stepped up": int(peak_ua > 300)})


@pytest.mark.parametrize("profile", ["cic3", "cic4", "medel"])
def test_no_pulse_beyond_a_limit_while_disarmed_or_twice(profile, tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    rng, seen = random.Random(profile), Counter()
    for _ in range(6):
        session = Session(tmp_path, profile)
        for move, choices in rng.choices(MOVES, k=50):
            arguments = {name: rng.choice(values) for name, values in choices.items()}
            print(move.__name__, arguments)
            move(session, **arguments)
        seen += session.seen
    assert seen["pulses"] > 20_000
    assert seen["stepped up"] > 0
