"""What an estimate says of its method and its frequency must be what was really done."""

from dataclasses import replace

import numpy as np
import pytest

from edge.engine.halves import Analysis, epochs_of, resolve
from edge.engine.input.mains import is_mains
from edge.engine.measures import reference_check
from hal.simulated import make_head
from protocol.errors import InputError
from protocol.wire.block import Block, Stream
from tests.edge.engine.recordings import assr, plan_of, record, run


def test_slow_measures_name_what_the_method_amounts_to_for_them():
    def estimate(method):
        plan = plan_of({"rate_pps": 500, "measures": ["acc"]}, artifact={"method": method})
        return run(plan, block).estimate(channel="MaL")

    block = record(make_head("long"), plan_of({"rate_pps": 500}), 5, 32_768)
    fitted = [estimate(method) for method in ("auto", "exponential", "neutralised")]
    assert {(each.method, each.noise_uv) for each in fitted} == {("blanking", fitted[0].noise_uv)}
    for method in ("none", "interpolate", "anchor"):
        assert estimate(method).method == method
        assert estimate(method).noise_uv != fitted[0].noise_uv


def test_a_template_names_the_method_that_stood_in():
    plan = plan_of(assr(500), artifact={"method": "neutralised"})
    done = run(plan, record(make_head("long"), plan, 5, 32_768))
    assert done.engine.pictures()[-1].body.method == done.estimate(channel="MaL").method == "exponential"


@pytest.mark.parametrize("counts", [(3, 1, 1, 1), (1, 1, 3, 1), (4, 1, 1, 1), (3, 2, 1, 1)])
def test_refits_end_however_unevenly_the_segments_have_been_played(counts):
    plan = plan_of(*(assr(500, hz) for hz in (34, 38, 42, 46)))
    block = record(make_head("long"), plan, 4, 32_768)
    epochs, analysis = epochs_of(plan, [block]), Analysis(plan, resolve(plan.montage, block.stream.channels))
    for index in sorted(range(4), key=counts.__getitem__):
        for epoch in epochs[index::4][: counts[index]]:
            analysis.updates.add(analysis._take(epoch))
    assert not all(
        analysis.updates.step() or analysis.refits.step() or analysis.updates.step() for _ in range(2000)
    )
    assert [estimate.epochs for estimate in analysis.results().estimates[::2]] == list(counts)


def test_every_harmonic_of_either_mains_counts_as_hum():
    assert all(is_mains(mains_hz * harmonic, 2.0) for mains_hz in (50, 60) for harmonic in range(1, 40))
    assert not any(is_mains(hz, 2.0) for hz in (25, 40, 49.5, 61, 128, 401, 479, 801))
    assert is_mains(49.5, 1.0)  # a shorter epoch can't tell them apart


@pytest.mark.parametrize("rate_pps", [200, 240, 250])
def test_an_effr_harmonic_at_a_mains_harmonic_is_never_detected(rate_pps):
    plan = plan_of({"rate_pps": rate_pps, "measures": ["ffr"]})
    estimate = run(plan, record(make_head("short", abr_uv=20), plan, 24)).estimate(channel="MaR", harmonic=2)
    assert (estimate.significant, estimate.detected) == (True, False)
    assert "mains" in estimate.reason


def test_a_measure_that_skips_the_reference_fit_is_never_detected_under_another_method(monkeypatch):
    plan = plan_of({"rate_pps": 128, "measures": ["ffr"]}, artifact={"method": "none"})
    block = record(make_head("long", abr_uv=20), plan, 24)
    monkeypatch.setattr(reference_check, "checked", lambda reading, *_: reading)
    estimates = run(plan, block).results.estimates
    assert {(each.significant, each.origin) for each in estimates} == {(True, "unverified")}


@pytest.mark.parametrize(
    "change", [{"samples": np.zeros((9, 2), np.int32)}, {"status": np.zeros(3, np.uint32)}]
)
def test_a_block_whose_arrays_do_not_fit_its_stream_is_refused(change):
    block = Block(Stream("s", 512.0, ("A", "B", "C"), 1.0), 0, np.zeros((9, 3), np.int32))
    with pytest.raises(InputError, match="each of 3 channels"):
        run(plan_of({}, montage={}), replace(block, **change))
