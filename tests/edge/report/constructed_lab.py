"""A daemon's messages, constructed, on a clock that the test moves."""

import numpy as np

from edge.cli.watch_text import screen_text
from edge.report.live import live_main
from edge.report.live_state import LiveState
from protocol import Publication

ADVICE = "MaL: noisy. Add gel."
_TIMES = {"blocks": 0, "median_us": None, "p99_us": None, "p999_us": None, "worst_us": None}
_COUNTS = "samples gaps lost_samples dropped_blocks malformed_blocks pulses triggers uptime_s cpu_s memory_mb"
_STATUS = dict.fromkeys(_COUNTS.split(), 0) | {
    "version": "9.8.7",
    "commit": "abc123",
    "recording": False,
    "next_sample": None,
    "clock_offset_ppm": None,
    "service_time": _TIMES,
    "run_service_time": _TIMES,
    "overloaded": False,
    "endpoints": {"samples": "", "publish": "", "control": ""},
    "state_dir": "",
}


class Lab:
    """Publishes what a daemon would, to one subscriber. Every listener responds, in a segment of their name."""

    def __init__(self):
        self.now_s, self.daemons, self.runs, self.is_heard = 0.0, 0, 0, True
        self.state = LiveState(lambda: self.now_s)
        self.restart()

    def restart(self):
        self.daemons += 1
        self.run = self.last_run = self.progress = self.last_block_s = None
        self.label = ""

    def publish(self, topic, arrays=None, **body):
        if self.is_heard:
            envelope = {"v": 1, "daemon": str(self.daemons), "run": self.run, "seq": 0}
            self.state.take(Publication(topic, envelope | body, arrays or {}))

    def start(self, label):
        self.runs += 1
        self.run = self.last_run = f"run-{self.runs}"
        self.label, self.progress = label, {"samples": 0, "epochs": 0}

    def stop(self):
        self.run = None

    def estimate(self):
        self.progress["epochs"] += 1
        name, flags = f"ear of {self.label}", {"significant": True, "detected": True, "origin": "neural"}
        condition = {"measure": "abr", "segments": [name], "channels": ["MaL"], "evidence": 2, **flags}
        condition |= {"awaits": "detection", "time_left_s": 0}
        estimate = {"segment": name, "measure": "abr", "channel": "MaL", "method": "auto", "epochs": 20}
        self.publish("estimate", conditions=[condition], estimates=[estimate | flags], group_delays=[])

    def fitting(self, state, activity):
        about = {
            "procedure": "threshold",
            "measure": "abr",
            "planned": 2,
            "stimulation_s": 9,
            "electrodes": [],
        }
        self.publish(
            "fitting",
            fitting="f-77",
            listener="Anna",
            state=state,
            activity=activity,
            time_left_s=600,
            **about,
        )

    def wait(self, seconds, samples=True, analysed=True, epochs=True):
        for _ in range(seconds):
            self.now_s += 1
            if samples:
                self.last_block_s = self.now_s
                arrays = {"trace_uv": np.zeros((8, 1)), "spectrum_uv_per_root_hz": np.ones((8, 1))}
                check = {"channels": [{"name": "MaL", "fault": "noisy"}], "advice": [ADVICE], "settled": True}
                self.publish("check", arrays, trace_step_ms=1, spectrum_step_hz=1, **check)
                if self.run and analysed:
                    self.progress["samples"] += 1024
                    if epochs:
                        self.estimate()
            stream = None
            if self.last_block_s is not None:
                silent_s = self.now_s - self.last_block_s
                stream = {"id": "s", "sample_rate_hz": 1024, "channels": ["MaL"], "silent_s": silent_s}
            own = {"state": "running" if self.run else "idle", "label": self.label, "last_run": self.last_run}
            counts = {"progress": self.progress, "epochs": self.progress["epochs"] if self.progress else 0}
            self.publish("status", **_STATUS, **own, **counts, stream=stream)

    def views(self):
        """The text of the page, and that of the terminal."""
        page = live_main(self.state.now())
        page.find("header").remove(page.find("header/style"))
        return " ".join(map(str.strip, page.itertext())), screen_text(self.state.now(), "the daemon")
