"""Gathers the measures' readings into one document, recomputing only what has changed."""

from collections import defaultdict
from weakref import WeakKeyDictionary

from edge.engine.artifact import METHODS
from edge.engine.artifact.group import ArtifactGroup
from edge.engine.artifact.removal import grid_needs
from edge.engine.epochs.grid import UNREMOVED, LagGrid
from edge.engine.measures import conditions
from edge.engine.measures.by_implant import Views, wrong_side_notices
from edge.engine.measures.measure import Measure
from edge.engine.measures.reading import AcrossSegments, Reading
from edge.engine.measures.verdicts import NO_SIGN_OF_IMPLANT
from edge.engine.results import waveforms
from edge.engine.results.field_power import field_powers
from edge.engine.steps import Steps
from protocol.plan import Plan, Segment, frequencies_hz, measures
from protocol.plan.measures import NEEDS
from protocol.results import Condition, Estimate, Notice, Results
from protocol.results.untested import TOO_FEW_EPOCHS, with_untested_marked
from protocol.results.warning_text import muscle_not_excluded, origin_warnings, source_unknown

_DSS_BIAS = Notice(
    code="dss_bias",
    message="DSS also removes any part of a response that shares the artifact's scalp patterns, which "
    "biases amplitude and phase near the implant",
)


def _source_warnings(verdicts: list[Condition], estimates: list[Estimate]) -> list[Notice]:
    """One for each measure that is detected only because the plan gives no sign of an implant."""
    assumed = [(each.measure, each.segments) for each in verdicts if each.reason == NO_SIGN_OF_IMPLANT.reason]
    assumed += [
        (each.measure, [each.segment]) for each in estimates if each.reason == NO_SIGN_OF_IMPLANT.reason
    ]
    by_measure: dict[str, dict[str, None]] = defaultdict(dict)
    for measure, segments in assumed:
        by_measure[measure] |= dict.fromkeys(segments)
    return [source_unknown(measure, segments) for measure, segments in by_measure.items()]


def _muscle_warnings(verdicts: list[Condition], plan: Plan) -> list[Notice]:
    """Only a delay tells the muscle behind the ear from the cortex, and one frequency shows no delay."""
    unsure = []
    for condition in verdicts:
        if not condition.detected or NEEDS[condition.measure].follows != "modulation":
            continue
        pulsed = [each for each in plan.segments if each.name in condition.segments and each.rate_pps]
        modulations_hz = {each.played_modulation_hz or 0.0 for each in pulsed}
        if len(modulations_hz) == 1:
            unsure += condition.segments
    return [muscle_not_excluded(unsure)] if unsure else []


class ResultsSummary:
    """A view of the measures and groups that an analysis holds."""

    def __init__(
        self, views: Views, by_segment: dict[str, list[Measure]], groups: dict[LagGrid, ArtifactGroup]
    ) -> None:
        self._views, self._run = views, views[None]
        self._by_segment, self._groups = by_segment, groups
        self._readings: dict[Measure, list[Reading]] = {}
        self._own_conditions: WeakKeyDictionary[Reading, Condition] = WeakKeyDictionary()
        self._across: list[AcrossSegments] | None = None
        self._results: Results | None = None

    def forget(self, *changed: Measure) -> None:
        """Note that there is something new, and which measures it has changed."""
        for measure in changed:
            self._readings.pop(measure, None)
        self._across = self._results = None

    def results(self) -> Results:
        """The present state."""
        if self._results is None:
            self._results = self._gather()
        return self._results

    def prepare(self, changed: list[Measure]) -> Steps[None]:
        """Do the work of the next `results` for these measures ahead of it.

        The steps are the same whether or not someone has asked for the results meanwhile.
        """
        for measure in changed:
            self._read(measure)
            yield
        self._across_segments()
        yield
        for measure in changed:
            revised = self._revised()
            for reading in self._read(measure):
                _ = revised.get(reading, reading).estimates
            yield
        self.results()

    def _measures(self) -> list[Measure]:
        return [
            each for segment in self._run.plan.segments for each in self._by_segment.get(segment.name, [])
        ]

    def _read(self, measure: Measure) -> list[Reading]:
        if measure not in self._readings:
            self._readings[measure] = measure.safe_readings()
        return self._readings[measure]

    def _across_segments(self) -> list[AcrossSegments]:
        if self._across is None:
            by_kind: dict[type[Measure], dict[Measure, list[Reading]]] = defaultdict(dict)
            for measure in self._measures():
                by_kind[type(measure)][measure] = self._read(measure)
            self._across = [kind.across_segments(readings) for kind, readings in by_kind.items()]
        return self._across

    def _revised(self) -> dict[Reading, Reading]:
        """The readings that other segments have changed."""
        return {old: new for found in self._across_segments() for old, new in found.revised.items()}

    def _gather(self) -> Results:
        run, across, revised = self._run, self._across_segments(), self._revised()
        readings = [
            revised.get(reading, reading) for measure in self._measures() for reading in self._read(measure)
        ]
        by_key = {(each.context.segment.name, each.context.name, each.harmonic): each for each in readings}
        estimates = []
        for segment in run.plan.segments:
            for name in segment.measures:
                for harmonic in measures.NEEDS[name].harmonics or (None,):
                    reading = by_key.get((segment.name, name, harmonic))
                    estimates += reading.estimates if reading else self._unread(segment, name, harmonic)
        verdicts, estimates = with_untested_marked(self._conditions(readings, estimates), estimates)
        groups = [group for group in self._groups.values() if group.members]
        components = [each for group in groups for each in waveforms.components(group, run.channels)]
        warnings = [notice for view in self._views.values() for notice in view.health.notices()]
        warnings += [
            notice for each in run.epochs.values() for notice in wrong_side_notices(each, self._views)
        ]
        warnings += [notice for group in groups for notice in group.notices()]
        warnings += [notice for epochs in run.epochs.values() for notice in epochs.notices()]
        warnings += [notice for reading in readings for notice in reading.notices]
        warnings += _source_warnings(verdicts, estimates) + _muscle_warnings(verdicts, run.plan)
        warnings += origin_warnings(verdicts, estimates) + [_DSS_BIAS] * bool(components)
        return Results.model_construct(
            epoch_counts=[],  # the engine fills these two in; left out, they cost pydantic 0.1 ms
            filters=[],
            conditions=verdicts,
            estimates=estimates,
            group_delays=[delay for found in across for delay in found.group_delays],
            warnings=list(dict.fromkeys(warnings)),
            sweep=[point for found in across for point in found.sweep],
            field_powers=field_powers(readings, run.health.good),
            components=components,
            burst_differences=[difference for found in across for difference in found.burst_differences],
        )

    def _conditions(self, readings: list[Reading], estimates: list[Estimate]) -> list[Condition]:
        """In the plan's order."""
        joint = [each for found in self._across_segments() for each in found.conditions]
        by_segment = {(name, each.measure): each for each in joint for name in each.segments}
        for reading in readings:
            if (key := (reading.context.segment.name, reading.context.name)) not in by_segment:
                if reading not in self._own_conditions:
                    self._own_conditions[reading] = conditions.of_one_segment(reading)
                by_segment[key] = self._own_conditions[reading]
        found: dict[int, Condition] = {}
        for each in estimates:
            if (key := (each.segment, each.measure)) not in by_segment:
                by_segment[key] = Condition(
                    measure=each.measure, segments=[each.segment], channels=[], reason=each.reason
                )
            found[id(by_segment[key])] = by_segment[key]
        return list(found.values())

    def _unread(self, segment: Segment, name: measures.MeasureName, harmonic: int | None) -> list[Estimate]:
        """Estimates that have no numbers yet."""
        channels, rules = self._run.channels.names, self._run.plan.artifact
        measure = next((each for each in self._by_segment.get(segment.name, []) if each.name == name), None)
        method: str = rules.method
        if measure:
            method = measure.method()
        elif measures.NEEDS[name].is_slow:
            method = grid_needs(METHODS[rules.method], rules).level_method
        reason = (measure and measure.why_unmeasurable(harmonic)) or TOO_FEW_EPOCHS
        return [
            Estimate(
                segment=segment.name,
                measure=name,
                channel=channel,
                harmonic=harmonic,
                epochs=epochs,
                method=method if segment.rate_pps else UNREMOVED,
                frequency_hz=frequencies_hz(segment, name)[harmonic],
                reason=reason,
            )
            for channel, epochs in zip(
                channels,
                measure.table.kept_epochs().tolist() if measure else [0] * len(channels),
                strict=True,
            )
        ]
