"""A real daemon, fed at the amplifier's pace, with two subscribers."""

import tempfile
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from edge.daemon.process import DaemonProcess
from edge.engine.pulses.first_pulse import TRIGGER_OFFSET_S
from edge.studies.bench import workload
from edge.studies.bench.workload import BLOCK_SAMPLES, RATE_HZ, Measurement
from hal.simulated import SimulatedAmplifier
from protocol.wire.block import Block, Stream
from protocol.wire.client import Subscriber

BLOCK_PERIOD_US = 1e6 * BLOCK_SAMPLES / RATE_HZ
_SHARE, _LOST = "daemon's share of one core", "samples lost"
_ENOUGH = {_SHARE: 60.0, _LOST: 0.0}
_SMALL_BLOCK_SAMPLES = 64  # more of these come in the time that blocks gather than the daemon's queue holds
_SMALL_BLOCKS_S = 3.0  # a hundred gatherings


def keeps_up(figures: list[Measurement]) -> bool | None:
    """The targets are for a desktop core. A box is fast enough if it loses nothing and has time to spare."""
    judged = [figure.value <= _ENOUGH[figure.label] for figure in figures if figure.label in _ENOUGH]
    return all(judged) if judged else None


class _Listener:
    """Times what a subscriber gets against when the block that allowed it was sent."""

    def __init__(self, subscriber: Subscriber) -> None:
        self._subscriber = subscriber
        self.sent_s: list[float] = []
        self.signal_delays_s: list[float] = []
        self.estimates_s: list[float] = []
        self.fixed_delay_s = 0.0

    def listen(self, until_s: float) -> None:
        """Receive until the next block is due."""
        while message := self._subscriber.receive(max(0.0, until_s - time.monotonic() - 0.0005)):
            now_s, body = time.monotonic(), message.body
            if message.topic == "estimate":
                self.estimates_s.append(now_s)
            elif message.topic == "signal":
                rows = body["first_sample"] + np.arange(len(message.arrays["values_uv"]))
                # A message may hold several blocks' signal, and the earlier ones have waited longer.
                blocks = (rows * body["decimation"] + body["delay_samples"]) // BLOCK_SAMPLES
                self.signal_delays_s += [now_s - self.sent_s[block] for block in set(blocks.tolist())]
                self.fixed_delay_s = body["delay_samples"] / RATE_HZ
        time.sleep(max(0.0, until_s - time.monotonic()))

    def estimate_delays_s(self, amplifier: SimulatedAmplifier) -> Iterator[float]:
        """From the block that ends each epoch's last used interval to the next estimate."""
        for trial_s, trial in amplifier.schedule.trials(amplifier.plan):
            for start_s, segment in trial.timeline():
                rate_pps = segment.played_rate_pps or 1.0
                used_s = int((segment.duration_s - TRIGGER_OFFSET_S) * rate_pps) / rate_pps
                sent_s = self.sent_s[
                    int((trial_s + start_s + used_s) * amplifier.samples_per_s) // BLOCK_SAMPLES
                ]
                if (following := bisect_left(self.estimates_s, sent_s)) < len(self.estimates_s):
                    yield self.estimates_s[following] - sent_s


def measure(name: str, seconds: float, done: Callable[[float], None]) -> Iterator[Measurement]:
    """Takes as long as the signal lasts."""
    amplifier = workload.amplifier(workload.PLANS[name], seconds)
    with (
        tempfile.TemporaryDirectory(prefix="evokd-bench-") as folder,
        DaemonProcess(Path(folder)) as daemon,
        daemon.client() as client,
        daemon.sender() as sender,
        daemon.subscriber() as first,
        daemon.subscriber() as second,
    ):
        listener, before, began_s = _Listener(first), None, 0.0
        client.start(amplifier.plan)
        for block in amplifier.blocks():
            if before is None:
                before, began_s = client.status(), time.monotonic()
            while second.receive(0):
                pass
            listener.listen(until_s=began_s + block.first_sample / RATE_HZ)
            listener.sent_s.append(time.monotonic())
            sender.send(block)
            done(block.next_sample / RATE_HZ)
        client.wait_for_sample(amplifier.samples)
        after = client.status()
    assert before is not None
    service, signal_ms = after.run_service_time, 1000 * np.array(listener.signal_delays_s)
    estimate_ms = 1000 * np.array(list(listener.estimate_delays_s(amplifier)))
    measured = [
        (_SHARE, 100 * (after.cpu_s - before.cpu_s) / (after.uptime_s - before.uptime_s), "%", 10),
        ("service time, median", service.median_us, "µs", None),
        ("service time, p99", service.p99_us, "µs", None),
        ("service time, p99.9", service.p999_us, "µs", round(BLOCK_PERIOD_US / 2)),
        ("service time, worst", service.worst_us, "µs", None),
        ("the signal's fixed delay", 1000 * listener.fixed_delay_s, "ms", 10),
        ("block sent to signal received, median", np.median(signal_ms), "ms", None),
        ("block sent to signal received, p99", np.quantile(signal_ms, 0.99), "ms", None),
        ("epoch's end to estimate received, median", np.median(estimate_ms), "ms", None),
        (_LOST, after.lost_samples + amplifier.samples - after.samples, "", 0),
        ("daemon's memory", after.memory_mb, "MB", 400),
        ("start-up to ready", daemon.ready_s, "s", 3),
    ]
    for label, value, unit, at_most in measured:
        yield Measurement(workload=name, label=label, value=value or 0.0, unit=unit, at_most=at_most)


def measure_small_blocks() -> Measurement:
    """Whether a source of small blocks keeps its pace, with no run going. A ratio of 1 says that it does."""
    stream = Stream("bench", RATE_HZ, tuple(f"E{number}" for number in range(workload.CHANNELS)), 1.0)
    counts = np.zeros((_SMALL_BLOCK_SAMPLES, workload.CHANNELS), np.int32)
    total_samples = round(_SMALL_BLOCKS_S * RATE_HZ)
    with (
        tempfile.TemporaryDirectory(prefix="evokd-bench-") as folder,
        DaemonProcess(Path(folder)) as daemon,
        daemon.client() as client,
        daemon.sender() as sender,
    ):
        began_s = time.monotonic()
        for first_sample in range(0, total_samples, _SMALL_BLOCK_SAMPLES):
            if (early_s := began_s + first_sample / RATE_HZ - time.monotonic()) > 0:
                time.sleep(early_s)
            sender.send(Block(stream, first_sample, counts))
        client.wait_for_sample(total_samples)
        taken_s = time.monotonic() - began_s
    return Measurement(
        workload=f"blocks of {_SMALL_BLOCK_SAMPLES}",
        label="time to take them over their duration",
        value=taken_s / _SMALL_BLOCKS_S,
        unit="",
        at_most=1.05,  # the last gathering and its answer come on top
    )
