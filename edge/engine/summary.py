"""Gathers the measures' readings into one document, recomputing only what has changed."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from edge.engine import pictures
from edge.engine.artifact.family import Family
from edge.engine.flags.verdict import Verdict
from edge.engine.measures import MEASURES, across_segments
from edge.engine.measures.measure import Measure, Reading, Setting
from edge.engine.notices import listed
from edge.engine.pulses.grid import LagGrid
from protocol import plan
from protocol.results import Estimate, Notice, Results

_CODES = {"artifact": "origin_artifact", "unverified": "origin_unverified"}


class Summary:
    """A view of the measures that an `Analysis` holds."""

    def __init__(
        self, setting: Setting, measures: dict[str, list[Measure]], families: dict[LagGrid, Family]
    ) -> None:
        self._setting, self._measures, self._families = setting, measures, families
        self._readings: dict[Measure, list[Reading]] = {}
        self._estimates: dict[Reading, tuple[list[Verdict], list[Estimate]]] = {}
        self._results: Results | None = None

    def forget(self, *measures: Measure) -> None:
        """Note that there is something new, and which measures it has changed."""
        for measure in measures:
            self._readings.pop(measure, None)
        self._results = None

    def read_ahead(self, measure: Measure) -> None:
        """Do one measure's share of the next `results` now."""
        readings = self._readings[measure] = _read(measure)
        for reading in readings:
            self._estimates[reading] = reading.verdicts, reading.estimates(self._setting.channels.names)

    def results(self) -> Results:
        """The present state."""
        if self._results is None:
            self._results = self._gather()
        return self._results

    def _gather(self) -> Results:
        setting, names = self._setting, self._setting.channels.names
        measures = [
            measure for segment in setting.plan.segments for measure in self._measures.get(segment.name, [])
        ]
        readings = self._readings = {
            measure: self._readings.get(measure) or _read(measure) for measure in measures
        }
        estimates = self._all_estimates(readings)
        families = [family for family in self._families.values() if family.members]
        warnings = [
            *setting.health.notices(),
            *(notice for family in families for notice in family.all_notices()),
            *(notice for data in setting.data.values() for notice in data.notices()),
            *(notice for found in readings.values() for reading in found for notice in reading.notices),
            *_origin_notices(estimates),
        ]
        components = [found for family in families for found in pictures.components(family, setting.channels)]
        if components:
            message = (
                "DSS also removes any part of a response that shares the artifact's scalp patterns, which"
            )
            warnings.append(
                Notice(code="dss_bias", message=f"{message} biases amplitude and phase near the implant")
            )
        return Results.model_construct(
            estimates=estimates,
            group_delays=across_segments.group_delays(readings, names),
            warnings=list(dict.fromkeys(warnings)),
            sweep=across_segments.sweep(measures) if setting.plan.artifact.sweep_us else [],
            field_powers=across_segments.field_powers(readings, setting.health.good),
            components=components,
            burst_differences=across_segments.burst_differences(readings, names),
        )

    def _all_estimates(self, readings: across_segments.Readings) -> list[Estimate]:
        by_delay = across_segments.verdicts_by_delay(readings, self._setting.alpha)
        before, self._estimates, by_key = self._estimates, {}, {}
        for found in readings.values():
            for reading in found:
                verdicts, known = by_delay.get(reading, reading.verdicts), before.get(reading)
                if not known or known[0] != verdicts:
                    known = (
                        verdicts,
                        replace(reading, verdicts=verdicts).estimates(self._setting.channels.names),
                    )
                self._estimates[reading] = known
                by_key[reading.segment.name, reading.measure, reading.harmonic] = known[1]
        return [
            estimate
            for segment in self._setting.plan.segments
            for measure in segment.measures
            for harmonic in MEASURES[measure].frequencies(segment)
            for estimate in by_key.get((segment.name, measure, harmonic))
            or self._unknown(segment, measure, harmonic)
        ]

    def _unknown(self, segment: plan.Segment, measure: plan.Measure, harmonic: int | None) -> list[Estimate]:
        data = self._setting.data.get(segment.name)
        method = self._families[data.grid].method if data else self._setting.plan.artifact.method
        names = self._setting.channels.names
        kept = data.table.kept_epochs().tolist() if data and measure != "acfr" else [0] * len(names)
        waiting = not data or method != "none" or measure not in ("ffr", "abr")
        return [
            Estimate(
                segment=segment.name,
                measure=measure,
                channel=name,
                harmonic=harmonic,
                epochs=epochs,
                method=method if segment.rate_pps else "none",
                frequency_hz=MEASURES[measure].frequencies(segment)[harmonic],
                reason="too few epochs so far" if waiting else "the sample rate is too low for this measure",
            )
            for name, epochs in zip(names, kept, strict=True)
        ]


def _read(measure: Measure) -> list[Reading]:
    readings = measure.read()
    for reading in readings if measure.grid.pulsed and measure.grid.timing != "tracked" else ():
        reading.ruled_out_uv = np.full_like(
            reading.ruled_out_uv, np.nan
        )  # there may have been no stimulus at all
    return readings


def _origin_notices(estimates: list[Estimate]) -> list[Notice]:
    """Significant results that aren't detected, with what would settle them."""
    doubted: dict[tuple[str, str, str], dict[str, None]] = defaultdict(dict)
    for estimate in estimates:
        if estimate.significant and not estimate.detected:
            doubted[estimate.origin, estimate.measure, estimate.reason][estimate.channel] = None
    return [
        Notice(
            code=_CODES[origin],
            message=f"{measure} on {listed(channels)} is significant but not detected: {reason}",
        )
        for (origin, measure, reason), channels in doubted.items()
    ]
