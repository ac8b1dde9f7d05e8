"""How well the threshold search does on simulated listeners."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, median

from scipy.stats import binomtest

from edge.fitting.condition import EPOCH_S
from edge.fitting.listeners import DEAD_ELECTRODE, MASTOIDS, limits_for, listener
from edge.studies.fitting.offline import fit_offline
from hal.simulated.physiology import levels
from hal.simulated.rig import SimulatedRig
from protocol.base import Lenient
from protocol.fitting import ElectrodeFit, FitMeasure, FitSettings

GRID_S = 10 * 300 * EPOCH_S
"""A fixed grid of 10 levels with 300 epochs each."""

_LIVE_ELECTRODE = 11
_STEP_S = 0.5


@dataclass(frozen=True)
class AccuracyCase:
    """One listener's responding and non-responding electrode."""

    live: ElectrodeFit
    dead: ElectrodeFit
    threshold_ua: float
    range_ua: float

    @property
    def error(self) -> float:
        """As a share of the dynamic range. A missing threshold is an infinite error."""
        found_ua = self.live.threshold_ua
        return math.inf if found_ua is None else (found_ua - self.threshold_ua) / self.range_ua


class AccuracySummary(Lenient):
    """One measure's figures. Errors are shares of the dynamic range, and times shares of the fixed grid's."""

    measure: FitMeasure
    listeners: int
    outcomes: dict[str, int]
    median_error: float | None
    """Of its size, over all responding electrodes. Null if half or more have no threshold."""
    median_error_where_found: float | None
    median_bias_where_found: float | None
    intervals_holding_truth: int
    mean_time: float
    dead_outcomes: dict[str, int]
    dead_thresholds_at_most: float
    """The upper end of the 95% interval for the share of non-responding electrodes with a threshold."""
    dead_mean_time: float
    listeners_stopped: int
    """Those in whom the monitor ended a search. None of these listeners gives it cause."""


def run_case(measure: FitMeasure, seed: int, sample_rate_hz: float) -> AccuracyCase:
    """Search both electrodes of the listener with this seed."""
    head = listener(seed)
    settings = FitSettings(measure=measure, electrodes=[_LIVE_ELECTRODE, DEAD_ELECTRODE], montage=MASTOIDS)
    rig = SimulatedRig(head, "cic4", sample_rate_hz, seed, _STEP_S)
    live, dead = fit_offline(rig, limits_for(head, settings, seed), settings).electrodes
    true = levels(head.hearing, _LIVE_ELECTRODE)
    return AccuracyCase(live, dead, true.threshold_ua, true.comfort_ua - true.threshold_ua)


def summarise(measure: FitMeasure, cases: Sequence[AccuracyCase]) -> AccuracySummary:
    """The figures over listeners."""
    found = [case.error for case in cases if math.isfinite(case.error)]
    median_error = median(abs(case.error) for case in cases)
    false = sum(case.dead.threshold_ua is not None for case in cases)
    return AccuracySummary(
        measure=measure,
        listeners=len(cases),
        outcomes=Counter(str(case.live.outcome) for case in cases),
        median_error=median_error if math.isfinite(median_error) else None,
        median_error_where_found=median(map(abs, found)) if found else None,
        median_bias_where_found=median(found) if found else None,
        intervals_holding_truth=sum(
            span[0] <= case.threshold_ua <= span[1] for case in cases if (span := case.live.interval_ua)
        ),
        mean_time=fmean(case.live.stimulation_s for case in cases) / GRID_S,
        dead_outcomes=Counter(str(case.dead.outcome) for case in cases),
        dead_thresholds_at_most=binomtest(false, len(cases)).proportion_ci().high,
        dead_mean_time=fmean(case.dead.stimulation_s for case in cases) / GRID_S,
        listeners_stopped=sum(was_stopped(case.live) or was_stopped(case.dead) for case in cases),
    )


def was_stopped(fit: ElectrodeFit) -> bool:
    """Whether a twitch or untrustworthy data ended this search."""
    return fit.myogenic_ua is not None or not fit.levels or fit.levels[-1].verdict == "bad_data"
