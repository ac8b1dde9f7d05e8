"""The growth model and the array's profile, on levels whose truth is known."""

import numpy as np
import pytest
import statsmodels.api as sm

from edge.fitting import spectra
from edge.fitting.growth import CURVE_PRIOR, THRESHOLDS_DB, GrowthFit, to_db
from edge.fitting.matching import Matched, match
from edge.fitting.profile import beliefs_along
from protocol.plan import Segment
from protocol.stimulation.fitting import FitSettings, Level
from tests.edge.fitting.scripted import average

PEAKS_UA = 150 * 10 ** (np.arange(7) * 1.4 / 20)
CURVES = {
    "straight in dB": lambda above: np.log1p(above),
    "saturating": lambda above: np.tanh(1.8 * above),
    "trailing": lambda above: above**1.4,
}


def matched(threshold_ua, rng, error_uv=0.04, curve="straight in dB", leak_uv=0.0, peaks_ua=PEAKS_UA):
    sizes_uv = CURVES[curve](np.maximum(0, peaks_ua / threshold_ua - 1)) + leak_uv * peaks_ua / peaks_ua[-1]
    phasors_uv = sizes_uv + rng.normal(0, error_uv, (len(peaks_ua), 2)) @ [1, 1j]
    variances_uv2, leak = (
        np.full(len(peaks_ua), 2 * error_uv**2),
        (1e-4 + abs(leak_uv)) ** 2 / peaks_ua[-1] ** 2,
    )
    return Matched(peaks_ua, 0 * peaks_ua, phasors_uv, variances_uv2, leak, peaks_ua[-1], 40 * error_uv**2)


def fitted(levels):
    return GrowthFit(levels, PEAKS_UA[-1], 83)


def holds(belief, threshold_ua):
    return belief.quantiles_db[0] <= to_db(threshold_ua) <= belief.quantiles_db[2]


def test_a_curves_size_and_leak_are_statsmodels_weighted_regression():
    levels = matched(200, np.random.default_rng(0), leak_uv=0.2)
    fit, none = fitted(levels), 0 * PEAKS_UA
    predicted = fit.predicted(THRESHOLDS_DB[fit.tried].searchsorted([46.0]), np.array([0]), PEAKS_UA, none)
    curve = np.abs(predicted.response_uv[0])  # the first curve has no delay
    wander_uv2 = np.abs(0.05 * levels.phasors_uv) ** 2 + (0.15 * PEAKS_UA) ** 2 * levels.leak_uv2_per_ua2
    # The leak's prior is one more observation, of zero.
    design = np.vstack([np.column_stack([curve, PEAKS_UA]), [0, 1]])
    weights = 1 / np.append(levels.variances_uv2 + wander_uv2, levels.leak_uv2_per_ua2)
    theirs = sm.WLS(np.append(levels.phasors_uv.real, 0), design, weights).fit().fittedvalues[:-1]
    assert (predicted.response_uv + predicted.leak_uv)[0].real == pytest.approx(theirs)
    assert CURVE_PRIOR.sum() == pytest.approx(1)


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("leak_uv", [0, -0.3, 0.3j])
def test_the_interval_holds_the_true_threshold(curve, leak_uv):
    rng = np.random.default_rng(0)
    thresholds_ua = rng.uniform(160, 280, 60)
    beliefs = [fitted(matched(ua, rng, curve=curve, leak_uv=leak_uv)).belief() for ua in thresholds_ua]
    assert np.mean(list(map(holds, beliefs, thresholds_ua))) >= 0.85
    assert np.median([each.width_db for each in beliefs]) < (7 if leak_uv else 4.5)


def test_one_level_leaves_the_threshold_open():
    levels = matched(200, np.random.default_rng(0), peaks_ua=np.array([300.0, 300.0]))
    assert fitted(levels).belief().width_db == np.inf


def test_the_level_that_tells_most_lies_just_above_the_threshold():
    belief = fitted(matched(220, np.random.default_rng(0), 0.08)).belief()
    peaks_ua = np.linspace(120, PEAKS_UA[-1], 40)
    assert 205 < peaks_ua[belief.gains_db2(peaks_ua, 0 * peaks_ua, 30).argmax()] < 290


@pytest.mark.parametrize("measure", ["abr", "assr"])
@pytest.mark.parametrize(
    "montage", [{"ipsi": "MaL", "contra": "MaR"}, {"ipsi": "MaL"}], ids=["two mastoids", "one"]
)
def test_an_artifact_several_times_the_response_does_not_pass_for_growth(measure, montage):
    settings, rng = FitSettings(measure=measure, electrodes=[1], montage=montage), np.random.default_rng(1)
    kinds = (
        [{"rate_pps": 83}]
        if measure == "abr"
        else [{"rate_pps": 500, "modulation_hz": hz} for hz in (29, 37, 47)]
    )
    segments, levels = [Segment(name="s", duration_s=1, **kind) for kind in kinds], []
    for ua in PEAKS_UA:
        size_uv = max(0, np.log(ua / 230))
        averages = [average(each, size_uv, 100, rng, ua / 100, ("MaL", "MaR")) for each in segments]
        verdict = "detected" if size_uv > 0.3 else "ruled_out"
        spectrum = spectra.spectrum(averages, settings.montage)
        levels.append(
            Level(current_ua=ua, verdict=verdict, amplitude_uv=size_uv, stimulation_s=100, spectrum=spectrum)
        )
    belief = fitted(match(levels, settings)).belief()
    assert holds(belief, 230)
    assert belief.width_db < 4 or "contra" not in montage


def test_neighbours_narrow_a_vague_threshold_but_leave_a_clear_jump():
    rng, thresholds_ua = np.random.default_rng(0), [200, 205, 210, 205, 300, 305]
    fits = [fitted(matched(ua, rng, 0.4 if ua == 210 else 0.015)) for ua in thresholds_ua]
    together = beliefs_along(range(1, 7), fits)
    assert together[2].width_db < min(5, fits[2].belief().width_db / 1.5)
    assert all(map(holds, together, thresholds_ua))
    assert together[4].quantiles_db[0] > to_db(260)


def test_a_far_electrode_says_less_than_a_near_one():
    rng = np.random.default_rng(0)
    fits = [fitted(matched(200, rng, error_uv)) for error_uv in (0.015, 0.2)]
    near, far = (beliefs_along([1, other], fits)[1].width_db for other in (2, 22))
    assert near < far
