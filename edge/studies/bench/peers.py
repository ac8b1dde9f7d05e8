"""Other ways to do part of the engine's job. None of them tracks pulses, fits a tail or tests anything."""

import importlib.util
from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from scipy import signal

from edge.engine.arrays import Floats, Ints
from edge.studies.bench.workload import RATE_HZ
from protocol.kernels import Float64s2D, Int32s2D, kernel
from protocol.plan import Plan
from protocol.wire.block import Block

Consumer = Callable[[list[Block]], object]
_DECIMATION, _HIGH_PASS_HZ = 16, 2.0


def pulse_samples(plan: Plan, samples: int) -> Ints:
    """As many pulses as the plan has, evenly placed: their exact times don't change the cost."""
    rate_pps = np.mean([segment.rate_pps or 0 for segment in plan.segments])
    return np.arange(300, samples - 300, RATE_HZ / rate_pps).astype(np.int64)


def mne_chain(raw: Any, plan: Plan) -> Floats:
    """MNE's interpolation of -100 to 900 µs, then scipy's high-pass and decimation."""
    import mne

    onsets = pulse_samples(plan, raw.n_times) + raw.first_samp
    events = np.column_stack([onsets, np.zeros_like(onsets), np.ones_like(onsets)])
    mne.preprocessing.fix_stim_artifact(raw, events, event_id=1, tmin=-1e-4, tmax=9e-4, mode="linear")
    high_pass = signal.butter(2, _HIGH_PASS_HZ, "highpass", fs=RATE_HZ, output="sos")
    decimated: Floats = signal.resample_poly(
        signal.sosfilt(high_pass, raw.get_data("eeg")), 1, _DECIMATION, axis=1
    )
    return decimated


def _mne(plan: Plan) -> Consumer:
    import mne

    def consume(blocks: list[Block]) -> Floats:
        stream = blocks[0].stream
        volts = np.concatenate([block.counts().T * (stream.uv_per_count * 1e-6) for block in blocks], axis=1)
        info = mne.create_info(list(stream.channels), RATE_HZ, "eeg")
        return mne_chain(mne.io.RawArray(volts, info, verbose="error"), plan)

    mne.set_log_level("error")
    return consume


def _ezmsg(plan: Plan) -> Consumer:
    from ezmsg.sigproc.butterworthfilter import ButterworthFilterTransformer
    from ezmsg.sigproc.decimate import ChebyForDecimateTransformer
    from ezmsg.sigproc.downsample import DownsampleTransformer
    from ezmsg.util.messages.axisarray import AxisArray

    high_pass = ButterworthFilterTransformer(order=2, cuton=_HIGH_PASS_HZ, coef_type="sos")
    low_pass = ChebyForDecimateTransformer(
        order=8, ripple_tol=0.05, Wn=0.8 / _DECIMATION, wn_hz=False, coef_type="sos"
    )
    downsample = DownsampleTransformer(factor=_DECIMATION)

    def consume(blocks: list[Block]) -> None:
        for block in blocks:
            axes = {"time": AxisArray.TimeAxis(RATE_HZ, block.first_sample / RATE_HZ)}
            message = AxisArray(block.samples * block.stream.uv_per_count, ["time", "ch"], axes)
            downsample(low_pass(high_pass(message)))

    return consume


@kernel(numba)
def _bare_pass(
    samples: Int32s2D, first: int, by_lag: Float64s2D, template: Float64s2D, boxes: Float64s2D
) -> None:
    """Each array's columns are the channels. Its rows are samples, lags, lags and boxes."""
    lag, channels = np.uint64(first % len(by_lag)), np.uint64(samples.shape[1])
    boxes.fill(0.0)
    for index in range(np.uint64(len(samples))):
        box = index // np.uint64(_DECIMATION)
        for channel in range(channels):
            value = samples[index, channel]
            by_lag[lag, channel] += value
            boxes[box, channel] += value - template[lag, channel]
        lag = lag + np.uint64(1) if lag + np.uint64(1) < len(by_lag) else np.uint64(0)


def _floor(plan: Plan) -> Consumer:
    """One compiled pass that sums by lag, subtracts a fixed template and box-decimates."""
    state: list[Floats] = []

    def consume(blocks: list[Block]) -> None:
        if not state:
            (samples, channels), period = (
                blocks[0].samples.shape[:2],
                round(RATE_HZ / (plan.segments[0].rate_pps or 1)),
            )
            state.extend(np.zeros((rows, channels)) for rows in (period, period, samples // _DECIMATION))
        by_lag, template, boxes = state
        for block in blocks:
            _bare_pass(cast(Int32s2D, block.samples), block.first_sample, by_lag, template, boxes)

    return consume


FLOOR, MNE, EZMSG = "one bare numba pass", "MNE and scipy", "ezmsg-sigproc"


def installed(plan: Plan) -> dict[str, Consumer]:
    """The floor, and each peer whose library is there."""
    makers = ((FLOOR, "numba", _floor), (MNE, "mne", _mne), (EZMSG, "ezmsg", _ezmsg))
    return {name: make(plan) for name, library, make in makers if importlib.util.find_spec(library)}
