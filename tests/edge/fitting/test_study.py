"""The study's own sums."""

import math
from dataclasses import replace

import pytest

from edge.fitting.condition import conditions_of
from edge.fitting.listeners import MASTOIDS, limits_for, listener
from edge.studies.fitting.accuracy import AccuracyCase, Searched, summarise
from edge.studies.fitting.ideal import ideal_threshold_s
from hal.simulated import Electrode, vary
from hal.simulated.physiology import levels
from hal.stimulator.gate import Gate
from hal.stimulator.profiles import PROFILES
from protocol.stimulation.fitting import ElectrodeFit, FitSettings, Level


def fit_at(threshold_ua):
    found = (
        {"threshold_ua": threshold_ua, "interval_ua": (threshold_ua - 15, threshold_ua + 15)}
        if threshold_ua
        else {}
    )
    level = Level(current_ua=400, verdict="detected", stimulation_s=100)
    common = {"electrode": 1, "ceiling_ua": 400, "stimulation_s": 100, "reason": "", "levels": [level]}
    return ElectrodeFit(outcome="threshold" if threshold_ua else "inconclusive", **found, **common)


def test_a_missing_threshold_is_an_infinite_error_and_a_dead_electrodes_is_counted():
    live = [
        Searched(fit_at(ua), Electrode(200, 400), False, 10 if ua else math.inf, 900)
        for ua in (210, 160, None)
    ]
    summary = summarise("abr", [AccuracyCase("ideal", 83, live, [fit_at(300), fit_at(None)])])
    assert (summary.median_error, summary.median_error_where_found) == pytest.approx((0.2, 0.125))
    assert (summary.intervals_holding_truth, summary.dead_outcomes["threshold"]) == (1, 1)
    assert summary.median_overshoot_db == pytest.approx(6.02, abs=0.01)
    assert (summary.mean_ideal_s, summary.ideal_in_time) == (10, 2)


@pytest.mark.parametrize("measure", ["abr", "assr"])
def test_an_ideal_observer_needs_four_times_as_long_for_half_the_response(measure):
    head, settings = listener(0), FitSettings(measure=measure, electrodes=[1], montage=MASTOIDS)
    (stimulus,) = conditions_of(settings, Gate(limits_for(head, settings, 0), PROFILES["cic4"]))
    first, *others = head.hearing.electrodes
    weaker = vary(head, electrodes=(replace(first, gain=first.gain / 2), *others))
    assert ideal_threshold_s(weaker, stimulus) == pytest.approx(
        4 * ideal_threshold_s(head, stimulus), rel=0.05
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("compliance_over_threshold", [0.9, 1.01])
def test_a_threshold_at_the_compliance_limit_is_beyond_an_ideal_observer(compliance_over_threshold):
    head, settings = listener(0), FitSettings(measure="abr", electrodes=[1], montage=MASTOIDS)
    (stimulus,) = conditions_of(settings, Gate(limits_for(head, settings, 0), PROFILES["cic4"]))
    threshold_ua = levels(head.hearing, 1, rate_pps=stimulus.settings.rate_pps).threshold_ua
    limited = vary(head, compliance_ua=compliance_over_threshold * threshold_ua)
    assert ideal_threshold_s(limited, stimulus) == math.inf
