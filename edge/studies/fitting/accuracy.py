"""How well the threshold search does on simulated listeners."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean, median

from scipy.stats import binomtest

from edge.fitting.condition import conditions_of
from edge.fitting.growth import to_db
from edge.fitting.listeners import MASTOIDS, limits_for, varied_listener, with_dead
from edge.studies.fitting.ideal import ideal_threshold_s
from edge.studies.fitting.offline import fit_offline
from hal.simulated import PULSE_RIG_KINDS, Electrode
from hal.simulated.physiology import levels
from hal.simulated.rig import SimulatedRig
from hal.simulated.seeds import generator
from hal.stimulator.gate import Gate
from hal.stimulator.profiles import PROFILES
from protocol.base import Lenient
from protocol.stimulation.fitting import ElectrodeFit, FitMeasure, FitSettings

_STEP_S = 0.5
# A twitch is left to the study of hazards. Beside an implant that runs by itself, the stimulator refuses to play.
_KINDS = tuple(kind for kind in PULSE_RIG_KINDS if kind not in ("twitch", "free second implant"))
_ASSR_RATES_PPS = (500, 900)  # two that implants use
# Growth counts as curved from this saturation on, which gives 2/3 of the size halfway up, or from this power on.
_CURVED_SATURATION, _CURVED_POWER = 1.0, 1.2


@dataclass(frozen=True)
class Searched:
    """One electrode's result beside its truth."""

    fit: ElectrodeFit
    true: Electrode
    curved: bool
    ideal_s: float
    allowed_s: float

    @property
    def error(self) -> float:
        """As a share of the dynamic range in µA. A missing threshold is an infinite error."""
        return math.inf if self.fit.threshold_ua is None else self.share(self.fit.threshold_ua)

    @property
    def holds_truth(self) -> bool:
        """Whether it has an interval that does."""
        low_ua, high_ua = self.fit.interval_ua or (0, 0)
        return low_ua <= self.true.threshold_ua <= high_ua

    @property
    def highest_ua(self) -> float:
        """That was played."""
        return max(level.current_ua for level in self.fit.levels)

    def share(self, current_ua: float) -> float:
        """Of the dynamic range."""
        return (current_ua - self.true.threshold_ua) / (self.true.comfort_ua - self.true.threshold_ua)


@dataclass(frozen=True)
class AccuracyCase:
    """One listener."""

    rig: str
    rate_pps: float
    live: list[Searched]
    dead: list[ElectrodeFit]


class AccuracySummary(Lenient):
    """One measure's figures. Errors are shares of the dynamic range. Null where there is nothing to take it of."""

    measure: FitMeasure
    listeners: int
    outcomes: dict[str, int]
    median_error: float | None
    """Of its size, over all responding electrodes. Null if half or more have no threshold."""
    median_error_where_found: float | None
    median_error_db_where_found: float | None
    median_bias_where_found: float | None
    median_worst_error: float | None
    """Over listeners, of the largest among their thresholds."""
    worst_error: float | None
    intervals_holding_truth: int
    holding_by_kind: dict[str, tuple[int, int]]
    """For curved growth, and for inferred thresholds: how many intervals hold the truth, and of how many."""
    thresholds_by_rig: dict[str, tuple[int, int]]
    """By kind of rig, and by pulse rate: how many responding electrodes got one, and of how many."""
    mean_s: float
    longest_s: float
    mean_ideal_s: float
    median_ideal_s: float | None
    """These four are of one responding electrode. The ideal mean leaves out any whose threshold can't be reached."""
    ideal_in_time: int
    """For how many an ideal observer would need no more than the search is allowed."""
    mean_listener_s: float
    mean_time: float
    """`mean_s` as a share of a fixed grid of 10 levels with 300 s each, as is `dead_mean_time`."""
    median_overshoot_db: float | None
    median_overshoot: float | None
    """The highest level above the threshold; and the same as a share of the dynamic range."""
    reached_ceiling: int
    dead_outcomes: dict[str, int]
    dead_thresholds_at_most: float
    """The upper end of the 95% interval for the share of non-responding electrodes with a threshold."""
    dead_mean_time: float
    listeners_stopped: int
    """Those in whom the monitor ended a search, on a rig that gives it no cause."""
    searches_stopped: int


_GRID_S = 10 * 300


def run_case(measure: FitMeasure, whole_array: bool, seed: int, sample_rate_hz: float) -> AccuracyCase:
    """Search the listener with this seed: every electrode, or one that responds and one that is made dead."""
    # The rigs take turns with the seeds, and the rates with whole turns.
    turn, kind = seed // len(_KINDS), _KINDS[seed % len(_KINDS)]
    head = varied_listener(seed, kind)
    electrodes = list(range(1, len(head.hearing.electrodes) + 1))
    if not whole_array:
        responding = [each for each in electrodes if levels(head.hearing, each).gain]
        electrodes = generator(seed, 0xE1EC).choice(responding, 2, replace=False).tolist()
        head = with_dead(head, electrodes[1])
    rate_pps = _ASSR_RATES_PPS[turn % 2] if measure == "assr" else None
    settings = FitSettings(
        procedure="array" if whole_array else "threshold",
        measure=measure,
        electrodes=electrodes,
        montage=MASTOIDS,
        rate_pps=rate_pps,
    )
    limits = limits_for(head, settings, seed)
    result = fit_offline(SimulatedRig(head, "cic4", sample_rate_hz, seed, _STEP_S), limits, settings)
    fits = {fit.electrode: fit for fit in result.electrodes}
    stimuli = conditions_of(settings, Gate(limits, PROFILES["cic4"]))
    live, dead = [], []
    for stimulus in stimuli:
        # A fitting that is aborted never reaches its later electrodes.
        fit = fits.get(stimulus.electrode) or ElectrodeFit(
            electrode=stimulus.electrode,
            outcome="inconclusive",
            ceiling_ua=stimulus.ceiling_ua,
            stimulation_s=0.0,
            reason=f"not played: {result.activity}",
            levels=[],
        )
        true = levels(head.hearing, fit.electrode, rate_pps=stimulus.settings.rate_pps)
        curved = true.bend * head.hearing.saturation >= _CURVED_SATURATION or true.power >= _CURVED_POWER
        if true.gain:
            live.append(Searched(fit, true, curved, ideal_threshold_s(head, stimulus), stimulus.allowance_s))
        else:
            dead.append(fit)
    return AccuracyCase(kind, stimuli[0].settings.rate_pps or 0.0, live, dead)


def summarise(measure: FitMeasure, cases: Sequence[AccuracyCase]) -> AccuracySummary:
    """The figures over listeners."""
    live, dead = (
        [each for case in cases for each in case.live],
        [each for case in cases for each in case.dead],
    )
    found = [each for each in live if each.fit.threshold_ua]
    played = [each for each in live if each.fit.levels]
    errors = ([abs(each.error) for each in case.live if each.fit.threshold_ua] for case in cases)
    worst = [max(own) for own in errors if own]
    false = sum(fit.threshold_ua is not None for fit in dead)

    def middle(among: Sequence[Searched], value: Callable[[Searched], float]) -> float | None:
        values = [value(each) for each in among]
        return median(values) if values and math.isfinite(median(values)) else None

    def holding(among: Sequence[Searched]) -> tuple[int, int]:
        return sum(each.holds_truth for each in among), len(among)

    by_rig: dict[str, list[bool]] = {}
    for case in cases:
        for label in (case.rig, f"{case.rate_pps:g} pps"):
            by_rig.setdefault(label, []).extend(each.fit.threshold_ua is not None for each in case.live)
    stopped = [
        sum(map(was_stopped, [*case.dead, *(each.fit for each in case.live)]))
        for case in cases
        if case.rig != "compliance"
    ]
    mean_s = fmean(each.fit.stimulation_s for each in live)
    return AccuracySummary(
        measure=measure,
        listeners=len(cases),
        outcomes=Counter(str(each.fit.outcome) for each in live),
        median_error=middle(live, lambda each: abs(each.error)),
        median_error_where_found=middle(found, lambda each: abs(each.error)),
        median_error_db_where_found=middle(
            found, lambda each: abs(to_db((each.fit.threshold_ua or 0) / each.true.threshold_ua))
        ),
        median_bias_where_found=middle(found, lambda each: each.error),
        median_worst_error=median(worst) if worst else None,
        worst_error=max(worst, default=None),
        intervals_holding_truth=holding(found)[0],
        holding_by_kind={
            "curved": holding([each for each in found if each.curved]),
            "inferred": holding([each for each in found if each.fit.basis == "inferred"]),
        },
        thresholds_by_rig={label: (sum(each), len(each)) for label, each in by_rig.items()},
        mean_s=mean_s,
        longest_s=max(each.fit.stimulation_s for each in live),
        mean_ideal_s=fmean([each.ideal_s for each in live if math.isfinite(each.ideal_s)] or [0.0]),
        median_ideal_s=middle(live, lambda each: each.ideal_s),
        ideal_in_time=sum(each.ideal_s <= each.allowed_s for each in live),
        mean_listener_s=(mean_s * len(live) + sum(fit.stimulation_s for fit in dead)) / len(cases),
        mean_time=mean_s / _GRID_S,
        median_overshoot_db=middle(played, lambda each: to_db(each.highest_ua / each.true.threshold_ua)),
        median_overshoot=middle(played, lambda each: each.share(each.highest_ua)),
        reached_ceiling=sum(each.highest_ua >= each.fit.ceiling_ua for each in played),
        dead_outcomes=Counter(str(fit.outcome) for fit in dead),
        dead_thresholds_at_most=binomtest(false, len(dead)).proportion_ci().high if dead else 1.0,
        dead_mean_time=fmean([fit.stimulation_s for fit in dead] or [0.0]) / _GRID_S,
        listeners_stopped=sum(map(bool, stopped)),
        searches_stopped=sum(stopped),
    )


def was_stopped(fit: ElectrodeFit) -> bool:
    """Whether a twitch or untrustworthy data ended this search."""
    return fit.myogenic_ua is not None or any(level.verdict == "bad_data" for level in fit.levels[-1:])
