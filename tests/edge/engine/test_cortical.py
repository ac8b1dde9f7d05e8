import numpy as np
import pytest

from edge.storage.history import estimate_key
from edge.studies.validation import protocols
from edge.studies.validation.runs import error_uv, on_samples
from hal.simulated import Schedule, Truth, make_head
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.wire.block import Block, Stream
from tests.edge.engine.recordings import assr, plan_of, record, run

RATE_HZ = 16_384
CAP = {"reference": "MaR"}


@pytest.mark.parametrize("change", protocols.CHANGES)
def test_an_eacc_is_found_for_each_kind_of_change(change):
    head, plan, schedule = make_head("long", scale=0.2), protocols.alternation(change, "acc"), Schedule(40)
    found, times_ms = on_samples(head, plan, schedule, RATE_HZ, 0), np.arange(400)
    for estimate in found.results.estimates:
        true_uv = Truth(head, plan, schedule).acc_waveform_uv(
            estimate.segment, estimate.channel, times_ms / 1000
        )
        assert estimate.detected
        assert estimate.peaks["N1"].latency_ms == pytest.approx(true_uv.argmin(), abs=10)
        assert estimate.amplitude_uv == pytest.approx(np.ptp(true_uv[80:]), rel=0.2)
    assert {picture.body.measure for picture in found.pictures if "values_uv" in picture.arrays} == {"acc"}


@pytest.mark.parametrize(
    ("change", "changes"),
    [
        ("modulation frequency", {"assr_uv": 3.0}),
        ("electrode", {}),
        ("rate", {"sag": 0.2}),
        ("modulation depth", {"sag": 0.1}),
    ],
)
def test_neither_a_step_nor_an_eassr_passes_as_an_eacc(change, changes):
    head = make_head("power_law", responder=False, scale=0.2, **changes)
    found = on_samples(head, protocols.alternation(change, "acc"), Schedule(50), RATE_HZ, 0)
    assert (
        min(each.epochs for each in found.results.estimates) >= 40
    )  # without epochs nothing is ever detected
    assert not found.ever_detected


def test_a_dip_in_the_pulses_does_not_pass_as_an_eacc():
    plan = plan_of({"rate_pps": 827, "duration_s": 1.0, "measures": ["acc"]})
    block = record(
        make_head("long", responder=False, scale=0.1, offset_uv=0, drift_uv=0, clock_ppm=0), plan, 40, 32_768
    )
    since_ms = (np.arange(len(block.samples)) / 32.768 - 100) % 1000
    dipped = block.samples * (1 - 0.15 * np.exp(-0.5 * ((since_ms - 110) / 22) ** 2))[:, None]
    estimate = run(plan, Block(block.stream, 0, dipped.astype(np.int32), block.status)).estimate(
        channel="MaL"
    )
    assert (estimate.significant, estimate.detected) == (True, False)


def test_acfr_has_the_true_phasor_and_a_latency_to_match():
    head, plan, schedule = (
        make_head("long", scale=0.1),
        protocols.alternation("electrode", "acfr"),
        Schedule(25),
    )
    truth = Truth(head, plan, schedule)
    for estimate in on_samples(head, plan, schedule, RATE_HZ, 0).results.estimates:
        true_uv = truth.steady_uv(*estimate_key(estimate))
        assert estimate.detected
        assert error_uv(estimate, truth) < 3 * estimate.noise_uv < 0.6 * abs(true_uv)
        assert estimate.latency_ms == pytest.approx(
            -np.angle(true_uv) % (2 * np.pi) / (2 * np.pi * 6.1e-3), abs=12
        )


@pytest.mark.parametrize(("changes", "pause_s"), [({"sag": 0.3}, 0), ({}, 0.4)])
def test_an_alternating_artifact_is_no_acfr(changes, pause_s):
    head = make_head("power_law", responder=False, scale=0.1, **changes)
    found = on_samples(
        head, protocols.alternation("electrode", "acfr"), Schedule(25, pause_s=pause_s), RATE_HZ, 0
    )
    assert min(each.epochs for each in found.results.estimates) >= 20
    assert not found.ever_detected


def test_the_adaptation_index_compares_the_two_field_powers():
    slow, fast = (
        protocols.alternation("electrode", measure).trial[0].model_dump() for measure in ("acc", "acfr")
    )
    fast |= {
        "trigger": 2,
        "segment": [segment | {"name": f"fast {segment['name']}"} for segment in fast["segment"]],
    }
    plan = Plan.model_validate({"montage": {"reference": "Fz"}, "trial": [slow, fast]})
    head, schedule = make_head("short", 8, scale=0.02, blinks_per_min=0), Schedule(8, run_length=8)
    truth, results = Truth(head, plan, schedule), on_samples(head, plan, schedule, RATE_HZ, 0).results
    names = [estimate.channel for estimate in results.estimates if estimate.measure == "acfr"]
    steady = np.std([truth.steady_uv("fast a", "acfr", name) for name in names])
    transient = np.std([np.diff(truth.acc_waveform_uv("b", name, [0.115, 0.201])) for name in names])
    assert results.field_powers[-1].adaptation_index_db == pytest.approx(
        20 * np.log10(transient / steady), abs=2
    )


def test_dss_recovers_field_power_and_names_patterns_and_bad_channels():
    faults = (("C3", "flat"), ("P4", "noisy"), ("O1", "clipping"))
    head = make_head("three", 64, assr_uv=2.0, faults=faults)
    plan = plan_of(assr(902), montage=CAP, artifact={"method": "anchor", "dss": True})
    done = run(plan, record(head, plan, 40, RATE_HZ))
    good = [e.channel for e in done.results.estimates if e.channel not in dict(faults)]
    true_uv = np.std([Truth(head, plan).steady_uv("s0", "assr", name) for name in good])
    assert done.results.field_powers[0].field_power_uv == pytest.approx(true_uv, rel=0.2)
    assert done.results.components[0].pattern["MaL"] > 0.8
    named = " ".join(
        warning.message
        for warning in done.results.warnings
        if warning.code in ("bad_channel", "spike_clipping")
    )
    assert all(name in named for name, _ in faults)
    assert "dss_bias" in done.warnings


def test_dss_on_a_few_channels_is_refused():
    with pytest.raises(InputError, match="dss needs"):
        run(plan_of(assr(), artifact={"dss": True}), record(make_head(), plan_of({}), 1, 256))


def test_blink_suppression_lowers_the_noise_and_keeps_the_response():
    head, found = make_head(channels=8, blinks_per_min=25, scale=0.3), {}
    for blinks in (False, True):
        tables = {"artifact": {"blinks": blinks}, "epochs": {"reject_fraction": 0}}
        plan = plan_of({"duration_s": 1.0, "measures": ["acc"]}, **tables)
        found[blinks] = run(plan, record(head, plan, 150, 512, pause_s=0.3)).estimate(channel="MaR")
    assert found[True].noise_uv < 0.5 * found[False].noise_uv
    assert found[True].amplitude_uv == pytest.approx(5, rel=0.15)


@pytest.mark.parametrize(("modulation_hz", "significant"), [(50, True), (40, False)])
def test_hum_and_drift_locked_to_the_epochs_are_no_response(modulation_hz, significant):
    times_s = np.arange(61_000) / 1000
    eeg_uv = (
        np.random.default_rng(0).normal(0, 3, len(times_s))
        + 30 * np.sin(100 * np.pi * times_s)
        + 200 * times_s
    )
    status = (np.arange(len(times_s)) % 1000 == 5).astype(np.uint32)
    block = Block(Stream("s", 1000.0, ("A",), 1.0), 0, eeg_uv.astype(np.float32)[:, None], status)
    plan = plan_of({"duration_s": 0.93, "modulation_hz": modulation_hz, "measures": ["assr"]}, montage={})
    estimate = run(plan, block).estimate()
    assert (estimate.significant, estimate.detected) == (significant, False)
