"""On ready-made epochs, so that runs can have the papers' length."""

from functools import cache

import numpy as np
import pytest

from edge.studies.validation import protocols
from edge.studies.validation.protocols import with_method
from edge.studies.validation.runs import error_uv, is_close, on_epochs
from edge.studies.validation.synthetic_epochs import draw_epochs
from hal.simulated import Decay, Tail, Truth, make_head, vary, with_ffr
from protocol.plan import Montage

ASSR = protocols.assr()


@cache
def drawn(head, rates_pps=None):
    plan = protocols.ffr(rates_pps, ("ffr", "abr")) if rates_pps else ASSR
    return plan, draw_epochs(head, plan, 300, seed=0)


def outcome(head, rates_pps=None, method="auto", **keys):
    plan, (channels, epochs) = drawn(head, rates_pps)
    return on_epochs(with_method(plan, method, **keys), channels, epochs, look_every=12)


def fundamentals(found):
    return [estimate for estimate in found.results.estimates if estimate.harmonic == 1]


def codes(found):
    return {warning.code for warning in found.results.warnings}


def test_auto_finds_an_eassr_under_the_long_tail_on_both_sides():
    head = make_head("long")
    found = outcome(head)
    assert all(
        e.detected and is_close(e, Truth(head, ASSR)) and e.noise_uv < 0.09 for e in found.results.estimates
    )
    for delay in found.results.group_delays:
        low_ms, high_ms = delay.interval_ms
        assert abs(delay.latency_ms - 40) < 0.75 * (high_ms - low_ms) < 12  # three standard errors
    assert len(found.results.group_delays) == 2


def test_interpolation_leaves_an_artifact_that_is_called_one():
    found = outcome(make_head("long"), method="interpolate")
    assert {(e.significant, e.origin) for e in found.results.estimates if e.channel == "MaL"} == {
        (True, "artifact")
    }
    assert found.results.group_delays[0].latency_ms < 8
    assert not found.ever_detected
    assert {"method_bias", "origin_artifact"} <= codes(found)


@pytest.mark.parametrize("method", ["auto", "none", "exponential"])
@pytest.mark.parametrize("tail", ["three", "power_law"])
def test_an_artifact_at_900_pps_is_never_detected(tail, method):
    found = outcome(make_head(tail, responder=False), method=method)
    assert found.ever_significant or method == "auto"
    assert not found.ever_detected


@pytest.mark.parametrize("method", ["auto", "interpolate", "exponential", "neutralised"])
@pytest.mark.parametrize("tail", ["skewed", "power_law"])
def test_an_artifact_at_slow_rates_is_never_detected(tail, method):
    found = outcome(make_head(tail, responder=False), (128, 233), method)
    # Two free exponentials fit the skewed tail exactly; every other published method leaves artifact.
    assert found.ever_significant or method == "auto" or (method, tail) == ("exponential", "skewed")
    assert not found.ever_detected


def test_slow_decays_that_cancel_in_slope_are_not_taken_for_a_dead_tail():
    hiding = (Decay(20, 0.1), Decay(-1.5, 1.5), Decay(1.5, 5.0))
    plan = protocols.assr((40,), rate_pps=500)
    found = on_epochs(
        plan,
        *draw_epochs(
            make_head(
                responder=False, nonlinearity=0, implant=vary(make_head(), tail=Tail(hiding, hiding)).implant
            ),
            plan,
            900,
            0,
        ),
        6,
    )
    assert found.ever_significant
    assert not found.ever_detected


def test_one_frequency_is_enough_only_where_the_tail_has_died():
    for rate_pps, origin in ((126, "neural"), (900, "unverified")):
        plan = protocols.assr((40,), rate_pps)
        found = on_epochs(plan, *draw_epochs(make_head("short"), plan, 300, 0), look_every=300)
        far_side = next(each for each in found.results.estimates if each.channel == "MaR")
        assert {(e.significant, e.origin) for e in [far_side, *found.results.conditions]} == {(True, origin)}
    assert "add modulation frequencies" in found.results.warnings[0].message


def test_no_response_is_ruled_out_ever_more_tightly():
    plan, (channels, epochs) = drawn(make_head("short", responder=False))
    early, late = (
        on_epochs(plan, channels, epochs[:count], count).results.estimates[0] for count in (120, 1200)
    )
    assert late.ruled_out_uv < 0.25 < 0.47 < early.ruled_out_uv


@pytest.mark.parametrize("rate_pps", [128, 233, 303])
def test_auto_finds_an_effr_where_the_papers_ratio_is_biased(rate_pps):
    head = with_ffr(make_head("long"), 0.22, rate_pps)
    truth = Truth(head, drawn(head, (rate_pps,))[0])
    found = outcome(head, (rate_pps,))
    assert all(is_close(e, truth) for e in fundamentals(found))
    assert [each.detected for each in found.results.conditions if each.measure == "ffr"] == [True]
    # At the highest rate, the implant's own mastoid leaves too little room between pulses to exclude a slow tail.
    detected_on = {e.channel for e in fundamentals(found) if e.detected}
    assert detected_on >= ({"MaR"} if rate_pps == 303 else {"MaL", "MaR"})
    worst_uv = max(error_uv(e, truth) for e in fundamentals(outcome(head, (rate_pps,), "neutralised")))
    assert worst_uv < 0.06 if rate_pps == 128 else worst_uv > 0.09


@pytest.mark.parametrize("rate_pps", [196, 303])
def test_a_short_tail_takes_nothing_from_the_effr(rate_pps):
    head = with_ffr(make_head("short"), 0.22, rate_pps)
    found = outcome(head, (rate_pps,))
    assert all(is_close(e, Truth(head, drawn(head, (rate_pps,))[0])) for e in fundamentals(found))
    assert not found.results.group_delays  # one rate can't give one


def test_the_noise_covers_what_skewed_tails_leave_in_an_effr():
    head = with_ffr(make_head("skewed"), 0.22, 233)
    truth, estimates = Truth(head, drawn(head, (233,))[0]), fundamentals(outcome(head, (233,)))
    assert all(0.1 < error_uv(e, truth) < 3 * e.noise_uv for e in estimates)


def test_neutralised_falls_back_openly():
    same_sign = Tail((Decay(60, 0.15), Decay(25, 0.9)), (Decay(12, 0.15), Decay(5, 0.9)))
    found = outcome(vary(make_head(), tail=same_sign), (128,), "neutralised")
    assert {estimate.method for estimate in found.results.estimates} == {"exponential"}
    assert any("opposite in sign" in warning.message for warning in found.results.warnings)
    plan = with_method(protocols.ffr((128,)), "neutralised").model_copy(
        update={"montage": Montage(reference="Fz")}
    )
    found = on_epochs(plan, *draw_epochs(make_head("long"), plan, 10, 0))
    assert any("montage.ipsi" in warning.message for warning in found.results.warnings)


def test_the_sweep_shows_the_artifact_going_and_then_the_response():
    head, rates_pps = make_head("short"), (128, 163, 196)
    points = outcome(
        head, rates_pps, "interpolate", after_us=3500, sweep_us=[150, 1500, 3500, 6000]
    ).results.sweep
    ipsi = {(p.segment, p.after_us): p for p in points if p.channel == "MaL" and p.harmonic == 1}
    assert ("pps128", 6000) in ipsi
    assert ("pps196", 6000) not in ipsi
    assert ipsi["pps128", 150].amplitude_uv > 5 * ipsi["pps128", 1500].amplitude_uv
    assert abs(ipsi["pps128", 150].latency_ms) < 1 < 3 < ipsi["pps128", 3500].latency_ms
    direct = fundamentals(outcome(head, rates_pps, "interpolate", after_us=3500))[0]
    assert ipsi["pps128", 3500].amplitude_uv == pytest.approx(direct.amplitude_uv)


def test_waves_of_a_train_lie_where_the_truth_has_them():
    head = make_head("long")
    truth, lags_ms = Truth(head, drawn(head, (128,))[0]), np.arange(0, 7, 0.01)
    for estimate in (e for e in outcome(head, (128,)).results.estimates if e.measure == "abr"):
        true_uv = truth.pulse_waveform_uv("pps128", estimate.channel, lags_ms / 1000)
        for name, (early, late) in {"II": (0.8, 1.5), "III": (1.6, 2.8), "V": (3, 5)}.items():
            true_ms = lags_ms[np.argmax(np.where((lags_ms > early) & (lags_ms < late), true_uv, -9))]
            assert estimate.peaks[name].latency_ms == pytest.approx(true_ms, abs=0.1)
