import re
from dataclasses import replace

import numba
import numpy as np
import pytest

from edge.engine.epochs import lag_sums
from edge.engine.input import ring, ring_kernels
from edge.engine.live_signal import subtract
from edge.engine.pulses import tracking
from hal.simulated import NO_NOISE, make_head, vary
from tests.edge.engine.recordings import assr, plan_of, record, run

QUIET = replace(NO_NOISE, scale=0.004, offset_uv=40_000)


def remainder_uv(method, block, plan):
    tables = plan.model_copy(update={"artifact": plan.artifact.model_copy(update={"method": method})})
    return run(tables, block, signal=True).signal_uv[-8000:-1000].std(axis=0)


def test_the_template_follows_each_pulses_current_and_crosses_segments():
    plan = plan_of(assr(), {"rate_pps": 900, "current_ua": 350})
    block = record(
        vary(make_head("long", responder=False, nonlinearity=0, drift=0), noise=QUIET), plan, 10, 262_144
    )
    raw, blanked, cleaned = (remainder_uv(method, block, plan) for method in ("none", "interpolate", "auto"))
    assert (raw > 2).all()
    assert (cleaned < 0.15 * blanked).all()
    assert cleaned[0] < 0.4


def test_the_template_follows_a_tail_that_grows():
    plan, head = (
        plan_of({"rate_pps": 500, "duration_s": 0.1}),
        vary(make_head("long", responder=False, drift=0), noise=QUIET),
    )
    tail = head.implant.tail
    grown = replace(tail, ipsi=tuple(replace(term, size_uv=1.3 * term.size_uv) for term in tail.ipsi))
    before, after = (record(vary(head, tail=each), plan, 100, 131_072) for each in (tail, grown))
    signal_uv = run(
        plan, before, replace(after, stream=replace(after.stream, id="next")), signal=True
    ).signal_uv[:, 0]
    change = len(signal_uv) // 2 + 800
    assert signal_uv[-3000:-1000].std() < 0.1 * signal_uv[change : change + 400].std()


def test_the_signal_keeps_a_response_and_an_offset():
    plan = plan_of(assr(), artifact={"method": "exponential"})
    block = record(vary(make_head("long", assr_uv=20.0), noise=QUIET), plan, 10, 262_144)
    signal_uv = run(plan, block, signal=True).signal_uv[-9192:-1000, 1]
    assert np.sqrt(2) * signal_uv.std() == pytest.approx(20, rel=0.03)
    assert signal_uv.mean() == pytest.approx(
        (block.samples[:2000, 2] - block.samples[:2000, 0]).mean() / 32, abs=1
    )


def test_the_kernels_on_the_samples_release_the_gil_and_cannot_allocate():
    for compiled in (
        ring_kernels.accumulate,
        ring_kernels.unpack_24_bit,
        lag_sums.sum_by_lag,
        subtract.clean,
        tracking.follow,
    ):
        assert (compiled.targetoptions["nogil"], compiled.targetoptions["_nrt"]) == (True, False)
        assert len(compiled.nopython_signatures) == 1


@pytest.mark.parametrize(
    ("compiled", "vector"),
    [(ring_kernels.accumulate, r"add.* <\d+ x i64>"), (lag_sums.sum_by_lag, r"<\d+ x double>")],
)
def test_the_inner_loops_are_vectorised(compiled, vector):
    # Cached code can't be inspected, so it is compiled again with the same options.
    options = {name: compiled.targetoptions[name] for name in ("fastmath", "error_model")}
    fresh = numba.njit(compiled.signatures[0], **options)(compiled.py_func)
    assert re.search(vector, fresh.inspect_llvm(fresh.signatures[0]))


@pytest.mark.parametrize("channels", [1, 3, 8, 33, 72])
def test_the_ring_holds_exact_sums_through_its_wrap(channels):
    rng = np.random.default_rng(channels)
    block = record(make_head(channels=channels), plan_of({}), 1, 2048)
    block.samples[:] = rng.integers(1 - 2**23, 2**23 - 1, block.samples.shape)
    held, start = ring.Ring(block, 100, 64), 0
    while start < 1000:
        stop = start + int(rng.integers(1, 60))
        held.add(replace(block, status=None), start, stop)
        start = stop
    expected = np.cumsum(block.samples[start - 99 : start], axis=0, dtype=np.int64)
    for column in range(channels):
        assert np.array_equal(held.window(column, start - 99, start + 1)[1:], expected[:, column])
    assert not held.bad_samples
