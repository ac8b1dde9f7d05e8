"""The implant's artifact: spikes, power-up bursts and tails, exact in continuous time through the filter."""

import numpy as np
from numpy.typing import NDArray

from hal.simulated import front_end, kernels, remnants
from hal.simulated.head import Decay, Implant, Overload, Pedestal, PowerLaw
from hal.simulated.scalp import Scalp
from hal.stimulator.train import Train
from protocol.plan.pulse_schedule import SIGNS, phases

_POWER_UP_GAP_S = 8e-6  # assumed to be the usual gap between phases
_SAG_S = 0.4  # assumed: most of a sag comes within an epoch
_BIPOLAR_SHARE = 0.25  # assumed: a near return electrode leaves less field at the scalp
_POWERS = 512  # samples of each decay that are tabulated
# Per term of the tail, so that its shape changes with current, time and electrode, and not only its size.
_NONLINEARITY = (1.0, -0.6, 0.8, -1.0)
# Assumed: minutes, and unrelated, so that the decays drift apart.
_DRIFT_PERIODS_S = (310.0, -470.0, 190.0, -730.0)
_UNEVENNESS = (1.0, 0.7, 1.3, 0.85)  # assumed, as shares of the implant's
_LONGEST_INTERVAL_S = 0.2  # at the lowest rate that a plan may have
_SPIKE_ELECTRODE_RADIANS = 0.7  # arbitrary: the pulse's size varies smoothly along the array
_ELECTRODE_RADIANS = (0.9, 1.3, 2.3, 0.5)  # and each decay's differently


def _modes(term: Decay | PowerLaw) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The rates per second and the sizes of decays that add up to the term."""
    if isinstance(term, Decay):
        return np.array([1e3 / term.tau_ms]), np.array([float(term.size_uv)])
    # A power law is a gamma mixture of decays. These follow it to 0.1% of its size, for 3,000 knees.
    scaled = np.exp(np.arange(-9.0, 3.1, 0.8))
    weights = scaled**term.exponent * np.exp(-scaled)
    return scaled * 1e3 / term.knee_ms, term.size_uv * weights / weights.sum()


class _Term:
    """One term of the tail, with the decays that are still running."""

    def __init__(self, term: Decay | PowerLaw, order: int, sample_rate_hz: float) -> None:
        self.order = order % len(_NONLINEARITY)
        poles, residues = front_end.poles_and_residues(sample_rate_hz)
        rates, sizes = _modes(term)
        # The closed form divides by the distance between a decay and the filter's real pole.
        rates = np.where(np.abs(rates / -poles[0].real - 1) < 5e-4, rates * 1.001, rates)
        self.ringing = residues * np.sum(sizes / (poles[:, None] + rates), axis=1)
        passed = sizes * front_end.gain(1j * rates / (2 * np.pi), sample_rate_hz).real
        self.modes = np.array([rates / sample_rate_hz, passed, np.zeros_like(rates)])
        powers = np.exp(-np.outer(self.modes[0], np.arange(_POWERS)))
        self.powers = np.where(powers > 1e-12, powers, 0).astype(np.float32)
        self.cursor = 0


class ArtifactSources:
    """Draws the artifact on rows: the spike, the power-up burst, each term of the tail, each remnant, any frames."""

    def __init__(self, implant: Implant, scalp: Scalp, sample_rate_hz: float, samples_per_s: float) -> None:
        self._implant = implant
        self._samples_per_s = samples_per_s
        poles, residues = front_end.poles_and_residues(sample_rate_hz)
        self._poles, self._edge_ringing = poles / sample_rate_hz, residues / poles
        real, pair = np.exp(np.outer(self._poles, np.arange(front_end.SETTLE_SAMPLES)))
        self._ringing_powers = np.array([real.real, pair.real, pair.imag])
        patterns = [scalp.lateral(*implant.spike_uv, 0.5), scalp.lateral(*implant.power_up_uv, 0.35)]
        self._terms = []
        for side, terms in (((1, 0), implant.tail.ipsi), ((0, 1), implant.tail.contra)):
            for order, term in enumerate(terms):
                self._terms.append(_Term(term, order, sample_rate_hz))
                patterns.append(scalp.lateral(*side, 0.45 + 0.08 * order))
        self._remnant_tables = [remnants.table(each, sample_rate_hz) for each in implant.remnants]
        for order, each in enumerate(filter(None, (*implant.remnants, implant.power_frames))):
            patterns.append(scalp.lateral(1, each.contra_share, 0.4 + 0.07 * order))
        self.patterns = np.array(patterns)
        lengths_s = [len(table) * remnants.STEP_S for table in self._remnant_tables]
        self.reach_s = max([*lengths_s, _LONGEST_INTERVAL_S * bool(implant.power_frames)])
        """How long after a pulse it is drawn for at once."""

    def draw(self, rows: kernels.Rows, first_sample: int, train: Train) -> None:
        """Add a train's pulses to rows that begin at `first_sample`. Trains must come in order."""
        implant, segment = self._implant, train.segment
        onsets = train.onsets_s * self._samples_per_s - first_sample
        level = train.currents_ua / implant.reference_ua
        sagged = 1 + implant.sag * np.expm1((train.start_s - train.onsets_s) / _SAG_S)
        sagged *= _BIPOLAR_SHARE if segment.return_electrode else 1.0
        starts_us, ends_us, phase_signs = np.array(phases(segment)).T
        starts, ends = starts_us * (1e-6 * self._samples_per_s), ends_us * (1e-6 * self._samples_per_s)
        inverted = train.signs * SIGNS[segment.polarity]
        anodic = train.signs > 0
        heights = (1 + implant.unevenness * anodic.astype(float)) * inverted
        heights *= level * sagged * self._electrode_gains(train, _SPIKE_ELECTRODE_RADIANS)
        spikes = np.outer(heights, phase_signs).ravel()
        self._boxes(rows[0], np.add.outer(onsets, starts).ravel(), np.add.outer(onsets, ends).ravel(), spikes)
        if power_up_us := segment.power_up_us or implant.power_up_us:
            until = onsets[train.leads] - _POWER_UP_GAP_S * self._samples_per_s
            self._boxes(rows[1], until - power_up_us * 1e-6 * self._samples_per_s, until, np.ones(len(until)))
        pulse_ends = onsets + ends[-1]

        def sizes_of(order: int) -> kernels.Floats:
            """(pulses,): of one term, against a cathodic pulse of the reference current."""
            sizes = sagged * level ** (1 + implant.nonlinearity * _NONLINEARITY[order])
            sizes *= 1 + implant.drift * np.sin(2 * np.pi / _DRIFT_PERIODS_S[order] * train.onsets_s)
            sizes *= 1 + implant.unevenness * _UNEVENNESS[order] * anodic
            return np.asarray(sizes * -train.signs * self._electrode_gains(train, _ELECTRODE_RADIANS[order]))

        for row, term in zip(rows[2:], self._terms, strict=False):
            sizes = sizes_of(term.order)
            kernels.add_transients(row, pulse_ends, sizes, self._poles, term.ringing, self._ringing_powers)
            term.cursor = kernels.add_decays(row, term.cursor, 0, pulse_ends, sizes, term.modes, term.powers)
        for at, (remnant, table) in enumerate(zip(implant.remnants, self._remnant_tables, strict=True)):
            sizes = sizes_of((at + 2) % len(_NONLINEARITY))
            if isinstance(remnant, Pedestal):
                sizes = sizes**2
            elif isinstance(remnant, Overload):  # it is the pulse's height at the scalp that overloads
                excess = np.maximum(0, np.abs(heights) * implant.reference_ua / remnant.knee_ua - 1)
                sizes = excess * (remnant.rectified_share - (1 - remnant.rectified_share) * train.signs)
            row = rows[2 + len(self._terms) + at]
            kernels.add_waves(row, pulse_ends, sizes, table, 1 / (remnants.STEP_S * self._samples_per_s))
        if frames := implant.power_frames:
            after_s = remnants.frame_starts_s(frames, segment)
            frame_starts = np.add.outer(onsets[train.leads], after_s * self._samples_per_s).ravel()
            frame_ends = frame_starts + frames.length_us * 1e-6 * self._samples_per_s
            self._boxes(rows[-1], frame_starts, frame_ends, np.full(len(frame_starts), float(frames.size_uv)))

    def complete(self, rows: kernels.Rows, samples: int) -> None:
        """Run the tails on through the rows' first `samples`, after which the rows begin that much later."""
        none = np.empty(0)
        for row, term in zip(rows[2:], self._terms, strict=False):
            reached = kernels.add_decays(row, term.cursor, samples, none, none, term.modes, term.powers)
            term.cursor = reached - samples

    def _electrode_gains(self, train: Train, radians: float) -> kernels.Floats:
        """(pulses,). A plan that names no electrode plays the first."""
        along_array = np.sin(radians * (np.maximum(train.electrodes, 1) - 1))
        return np.asarray(1 + self._implant.electrode_spread * along_array)

    def _boxes(
        self, row: kernels.Rows, starts: kernels.Floats, ends: kernels.Floats, sizes: kernels.Floats
    ) -> None:
        kernels.add_boxes(row, starts, ends, sizes)
        kernels.add_transients(row, starts, sizes, self._poles, self._edge_ringing, self._ringing_powers)
        kernels.add_transients(row, ends, -sizes, self._poles, self._edge_ringing, self._ringing_powers)
