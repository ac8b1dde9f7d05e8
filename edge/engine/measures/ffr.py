"""eFFR: the first two harmonics of the pulse rate."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Self

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.input import mains
from edge.engine.measures import latencies, reference_check, verdicts
from edge.engine.measures.context import MeasureContext, SegmentSize
from edge.engine.measures.measure import RATE_TOO_LOW
from edge.engine.measures.per_pulse import PerPulseMeasure, PulseFeatures, through
from edge.engine.measures.reading import AcrossSegments, Curve, Reading
from edge.engine.measures.sides import LEAST_ONE_SIDED
from edge.engine.measures.sweep import BlankingSweep
from protocol.plan.measures import NEEDS
from protocol.plan.same_stimulus import stimulus
from protocol.results import Notice
from protocol.results.warning_text import listed

_HARMONICS = NEEDS["ffr"].harmonics
_FEWEST_SAMPLES_PER_CYCLE = 3  # a margin over Nyquist's two
_DELAY_RANGE_MS = (-1.5, 11.0)  # from before a tail's to twice the papers' 5 to 6 ms (Gransier 2021 and 2024)
_CLEAR_NOISES = 2  # noise gives two phasors a distance this long once in 50
_CLEAR_OF_TAIL = 1.73  # an error is this many times its usual length once in 20: √(-ln 0.05)
_SHOWN_P = 0.05  # the level at which the papers test an eFFR
_CURVE_POINTS = 128  # about as many as the bins at 128 pps


class Ffr(PerPulseMeasure):
    """Fourier coefficients of the cleaned average pulse."""

    def __init__(self, context: MeasureContext) -> None:
        super().__init__(context)
        grid = self.grid
        period_samples = grid.period_ms / grid.sample_ms if grid.intervals != "frames" else 0
        self._harmonics = [each for each in _HARMONICS if period_samples / each >= _FEWEST_SAMPLES_PER_CYCLE]
        # A fit with a constant, since bins of unequal width aren't quite orthogonal to one.
        sinusoids = [grid.sinusoid(1000 * harmonic / grid.period_ms) for harmonic in self._harmonics]
        design = np.column_stack(
            [part for each in sinusoids for part in (each.real, -each.imag)] + [grid.lags_ms**0]
        )
        root_widths = np.sqrt(grid.widths_ms)[:, None]
        self._weights: Floats = (root_widths * np.linalg.pinv(root_widths * design).T)[:, :-1]
        """(bins, 2 × harmonics): these weights turn an average pulse into each harmonic's real and imaginary part."""
        self._bias_sds_uv: Floats = np.zeros((len(self._harmonics), len(self.run.channels)))
        """(harmonics, channels): how far waves and unfitted decays may have pulled `auto`'s estimate."""
        # The papers balance each rate's loudness, so the level may differ between segments.
        self.generator: Hashable = stimulus(self.segment, "rate", "level", "modulation_frequency")
        self.sweep = BlankingSweep(
            context,
            self._harmonics,
            lambda removal: self.epochs.on_profile(through([removal], self._weights)[0]),
        )

    @classmethod
    def memory_bytes(cls, size: SegmentSize) -> int:
        """One readout, and the sweep's."""
        return cls.pulse_readout_bytes(size, 2 * len(_HARMONICS)) + BlankingSweep.memory_bytes(
            size, len(_HARMONICS)
        )

    def why_unmeasurable(self, harmonic: int | None) -> str | None:
        """Each harmonic takes a few samples a cycle."""
        return None if harmonic in self._harmonics else RATE_TOO_LOW

    def apply_fit(self) -> None:
        """Set the harmonics' readout."""
        if not self._harmonics:
            return
        self.read_cleaned_pulse(self._weights)
        if (removals := self.removals) and removals.reference:
            pairs = np.split(self._weights, len(self._harmonics), axis=1)
            self._bias_sds_uv = np.array(
                [[each.bias_sd_uv(pair) for each in removals.reference] for pair in pairs]
            )

    def read(self) -> list[Reading]:
        """Each harmonic that the sample rate can hold."""
        if not (features := self.pulse_features()):
            return []
        return [self._read_harmonic(features, index) for index in range(len(self._harmonics))]

    def curve(self) -> Curve | None:
        """One interval of the cleaned average, unfiltered."""
        if (cleaned_uv := self.cleaned_pulse_uv()) is None:
            return None
        grid = self.grid
        cleaned_uv -= (cleaned_uv @ grid.widths_ms / grid.widths_ms.sum())[:, None]
        times_ms = np.arange(_CURVE_POINTS) * grid.period_ms / _CURVE_POINTS
        return Curve(
            0.0, times_ms[1], np.array([np.interp(times_ms, grid.lags_ms, row) for row in cleaned_uv])
        )

    @classmethod
    def across_segments(cls, readings: dict[Self, list[Reading]]) -> AcrossSegments:
        """The group delays across pulse rates."""
        found = AcrossSegments()
        for measures in latencies.by_generator(readings):
            points = [reading for measure in measures for reading in readings[measure]]
            found.group_delays += latencies.group_delays(points, _DELAY_RANGE_MS)
            found.sweep += latencies.sweep_points(measures, _DELAY_RANGE_MS)
        return found

    def _read_harmonic(self, features: PulseFeatures, index: int) -> Reading:
        harmonic, parts, bias_sd_uv = (
            self._harmonics[index],
            slice(2 * index, 2 * index + 2),
            self._bias_sds_uv[index],
        )
        hum = mains.is_mains(1000 * harmonic / self.grid.period_ms, self.segment.duration_s)
        phasor = features.own.part(parts)
        # The waves may be neural while this one harmonic is mostly what the tail has left.
        may_be_tail = np.abs(features.reference.part(parts).phasor) < _CLEAR_OF_TAIL * bias_sd_uv
        origins = [
            verdicts.TAIL_COULD_FILL if in_doubt and verdict.origin == "neural" else verdict
            for verdict, in_doubt in zip(features.verdicts, may_be_tail, strict=True)
        ]
        reading = self.steady_reading(
            harmonic=harmonic,
            phasor=phasor,
            methods=[removal.method for removal in features.removals.method],
            origins=[verdicts.MAINS] * len(origins) if hum else origins,
            unseen_error_uv=2 * bias_sd_uv,
        )
        if not hum:
            # The model has already allowed for being read often, so one look at the harmonics is enough beside it.
            rows = [features.own, *filter(None, [features.own.pooled])]
            shown = np.concatenate([each.p_values() for each in rows]) < _SHOWN_P
            reading = replace(reading, pooling=self.pooling(features, features.own, shown))
        reading = replace(reading, notices=features.notices + self._one_sided_notices(reading))
        if features.removals.is_checked:
            reference = features.reference.part(parts)
            reading = reference_check.checked(reading, reference, np.hypot(reference.noise, bias_sd_uv / 2))
        return replace(
            reading, noise_uv=np.hypot(reading.noise_uv, 0 if features.removals.is_checked else bias_sd_uv)
        )

    def _one_sided_notices(self, reading: Reading) -> tuple[Notice, ...]:
        """A slow remainder, such as a high-pass leaves, hides among the decays from the test for waves."""
        if not (sides := list(self.group.fit.mastoids or ())):
            return ()
        ipsi_uv, contra_uv = reading.tested.phasor[sides]
        allowed_uv = (
            LEAST_ONE_SIDED * abs(ipsi_uv + contra_uv) / 2 + _CLEAR_NOISES * reading.noise_uv[sides].max()
        )
        if abs(ipsi_uv - contra_uv) < allowed_uv or not reading.significant[sides].any():
            return ()
        names = listed(self.run.channels.names[side] for side in sides)
        where = f"segment {self.segment.name!r} differs between {names}"
        message = f"the eFFR of {where} as an artifact would, so it may be biased; use no high-pass"
        return (Notice(code="tail_misfit", message=message),)
