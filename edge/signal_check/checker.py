"""Follows a stream, and gives a check for each second of it."""

import math
from collections import Counter, deque

import numpy as np

from edge.engine.arrays import Floats
from edge.signal_check.advice import CHECK_CODES, WRONG_UNIT
from edge.signal_check.faults import Blame
from edge.signal_check.findings import (
    LOWEST_RATE_HZ,
    RECENT_SECONDS,
    SECONDS_TO_STAND,
    RecentFindings,
    findings_in,
)
from edge.signal_check.pulse_rate import pulses_in
from edge.signal_check.roles import ChannelRoles, roles_of
from edge.signal_check.spectra import NOISE_BAND_HZ, SignalSpectra
from edge.signal_check.windows import SignalWindow, Windower
from protocol.plan import Plan
from protocol.results import Notice
from protocol.results.signal_check import ChannelCheck, Checked, SignalCheck
from protocol.triggers import status_word
from protocol.triggers.decoder import TriggerDecoder
from protocol.wire import limits
from protocol.wire.block import Block
from protocol.wire.recording_facts import MAX_WARNINGS

BULK_REST_S = 4
"""A run's warnings rest on its first seconds, and then on one second after each rest of this length.

Signal that comes far faster than real time is read at those seconds alone. So a live run, a replay and a file all get
the same warnings.
"""

_TRIGGERS_KEPT_S = 10.0  # longer than any of the papers' trials
_TRACE_POINTS, _SPECTRUM_BINS_MERGED = 128, 2  # what a small plot can show
_WORTH_A_WARNING = 0.2  # of a run, for which a fault must stand


class SignalChecker:
    """Its windows lie at fixed samples, so what it finds doesn't depend on how the stream is cut into blocks."""

    def __init__(self) -> None:
        self.rest_s = 0
        """The most signal to pass over after each second."""
        self.advice: list[Notice] = []
        """Of the last check, without what the amplifier says of itself."""
        self._plan: Plan | None = None
        self._windower: Windower | None = None
        self._layout: object = None
        self._next_sample: int | None = None
        self._decoder: TriggerDecoder | None = None
        self._word: int | None = None
        self._unchanged_status = b""
        """A block's Status while the word stays as it is. Bytes compare far faster than arrays."""
        self._last_triggers: dict[int, int] = {}
        """By code, the sample."""
        self._recent = RecentFindings()
        self._powers: deque[Floats] = deque(maxlen=RECENT_SECONDS)
        """Each recent second's spectrum in µV²/Hz, as (channels, frequencies)."""
        self._counted = RecentFindings()
        """Of those seconds alone on which the run's warnings rest."""
        self._advised: Counter[Notice] = Counter()
        self._checks = 0
        self._source_warnings: list[Notice] = []

    def follow(self, plan: Plan) -> None:
        """From now on go by this plan's montage, and count afresh for `notices`."""
        self._plan, self._decoder = plan, None
        self._counted, self._advised, self._checks = RecentFindings(), Counter(), 0
        self._source_warnings = []
        if self._windower:
            self._windower.restart()

    def restart(self) -> None:
        """Forget the signal so far. The plan stays, and what has been advised under it."""
        self._windower = None

    def notices(self) -> list[Notice]:
        """Since `follow`: what the source has said of its signal, and then what has stood for much of the time."""
        shares = {notice: count / self._checks for notice, count in self._advised.items()}
        warnings = list(self._source_warnings)
        for code in CHECK_CODES:
            found = [notice for notice in shares if notice.code == code]
            lasting = [notice for notice in found if shares[notice] >= _WORTH_A_WARNING]
            if code == WRONG_UNIT and not lasting:
                lasting = found[
                    :1
                ]  # one joined file in the wrong unit spoils an average, however short it is
            sentences = [
                each.message.replace(". ", f", for {shares[each]:.0%} of the time. ", 1) for each in lasting
            ]
            if sentences:
                warnings.append(Notice(code=code, message=" ".join(sentences)))
        return warnings

    def push(self, block: Block) -> list[Checked]:
        """The checks that this block completes."""
        stream = block.stream
        for notice in stream.warnings:
            if notice not in self._source_warnings and len(self._source_warnings) < MAX_WARNINGS:
                self._source_warnings.append(notice)
        if stream.sample_rate_hz < limits.MIN_SAMPLE_RATE_HZ or not len(block.samples):
            return []
        layout = stream.id, stream.sample_rate_hz, stream.channels, stream.uv_per_count, block.samples.dtype
        if self._windower is None or layout != self._layout:
            self._layout, self._windower, self._decoder = layout, Windower(block), None
            self._recent, self._counted = RecentFindings(), RecentFindings()
            self._powers.clear()
        elif block.first_sample != self._next_sample:
            self._windower.restart()
            self._decoder = None
        self._next_sample = block.next_sample
        self._read_status(block)
        checks = []
        for window in self._windower.add(block):
            spectra, roles = SignalSpectra(window), roles_of(stream.channels, self._plan)
            self._judge(window, spectra, roles)
            if stream.sample_rate_hz >= LOWEST_RATE_HZ:
                checks.append(self._check(window, spectra, roles, block))
            self._windower.pass_over(min(self.rest_s, _seconds_until_counted(window.number + 1)))
        return checks

    def _judge(self, window: SignalWindow, spectra: SignalSpectra, roles: ChannelRoles) -> None:
        findings = findings_in(spectra, window.clipped, roles)
        self._recent.add(findings)
        self.advice = self._recent.advice(roles)
        if _seconds_until_counted(window.number) == 0:
            self._counted.add(findings)
            if self._counted.settled:
                self._checks += 1
                self._advised.update(self._counted.advice(roles))

    def _read_status(self, block: Block) -> None:
        if block.status is None:
            self._word, self._unchanged_status = None, b""
            return
        if self._decoder is None:
            plan, rate_hz, self._last_triggers = self._plan, block.stream.sample_rate_hz, {}
            self._decoder = (
                TriggerDecoder(rate_hz, plan.rig.trigger_mask, plan.trigger_codes)
                if plan
                else TriggerDecoder(rate_hz)
            )
        elif self._decoder.due_sample is None and block.status.tobytes() == self._unchanged_status:
            return
        self._word = int(block.status[-1])
        self._unchanged_status = block.status[-1:].tobytes() * len(block.status)
        for trigger in self._decoder.feed(block.first_sample, block.status):
            self._last_triggers[trigger.code] = trigger.sample
        self._decoder.missed_codes.clear()

    def _check(
        self, window: SignalWindow, spectra: SignalSpectra, roles: ChannelRoles, block: Block
    ) -> Checked:
        names, standing = roles.names, self._recent.blamed()
        rows = np.arange(len(names))
        dead = [row for row in roles.averaged if window.clipped[row] or standing.get(row) == Blame("flat")]
        self._powers.append(np.abs(roles.referenced(spectra.phasors, dead)) ** 2)
        mains_hz, lines_uv = spectra.mains
        numbers = np.column_stack(
            [spectra.own_noise_uv, np.abs(roles.referenced(lines_uv, dead)), spectra.offsets_uv]
        )
        channels = [
            _channel(
                names,
                row,
                roles.is_used(row),
                standing.get(row),
                None if window.clipped[row] else numbers[row].tolist(),
            )
            for row in rows.tolist()
        ]

        merged = math.ceil(spectra.values_uv.shape[1] / _TRACE_POINTS)
        trace_uv = _means(roles.referenced(spectra.values_uv, dead), merged)
        pulses_seen, pulse_rate_pps = pulses_in(window)
        body = SignalCheck(
            channels=channels,
            reference=roles.reference_label,
            settled=self._recent.settled,
            advice=self._amplifier_advice() + [notice.message for notice in self.advice],
            mains_hz=mains_hz,
            pulses_seen=pulses_seen,
            pulse_rate_pps=pulse_rate_pps,
            trigger_codes=self._trigger_codes(block),
            trace_step_ms=1000 * merged / spectra.rate_hz,
            spectrum_step_hz=_SPECTRUM_BINS_MERGED * float(spectra.hz[1]),
        )
        frames = {"trace_uv": trace_uv, "spectrum_uv_per_root_hz": self._spectrum(spectra.hz)}
        return Checked(
            body, {name: np.ascontiguousarray(each.T, np.float32) for name, each in frames.items()}
        )

    def _spectrum(self, hz: Floats) -> Floats:
        """(channels, steps), in µV/√Hz, over the last few windows. `hz` is (frequencies,)."""
        top = int(hz.searchsorted(NOISE_BAND_HZ[1]))
        by_bin = np.mean([powers[:, : top + 2] for powers in self._powers], axis=0)
        # Each step is centred on its frequency, so it takes half of the bin on either side.
        return np.asarray(np.sqrt((by_bin[:, 1:-2:2] + 2 * by_bin[:, 2:-1:2] + by_bin[:, 3::2]) / 4))

    def _amplifier_advice(self) -> list[str]:
        """Sources that send only trigger lines leave the amplifier's bits clear."""
        faults = (
            status_word.faults(self._word) if self._word and self._word & status_word.AMPLIFIER_BITS else []
        )
        mends = {"cms_out_of_range": "Put the CMS and DRL electrodes back.", "battery_low": "Change it."}
        return [f"{text[0].upper()}{text[1:]}. {mends[code]}" for code, text in faults]

    def _trigger_codes(self, block: Block) -> list[int] | None:
        since_sample = block.next_sample - _TRIGGERS_KEPT_S * block.stream.sample_rate_hz
        self._last_triggers = {code: at for code, at in self._last_triggers.items() if at >= since_sample}
        return None if block.status is None else sorted(self._last_triggers)


def _seconds_until_counted(number: int) -> int:
    """From the second with this number to the next that counts towards a run's warnings. 0 if it counts itself."""
    last_of_the_first = SECONDS_TO_STAND - 1
    return 0 if number <= last_of_the_first else (last_of_the_first - number) % (BULK_REST_S + 1)


def _channel(
    names: tuple[str, ...], row: int, used: bool, blame: Blame | None, numbers_uv: list[float] | None
) -> ChannelCheck:
    noise_uv, hum_uv, offset_uv = numbers_uv or (None, None, None)
    return ChannelCheck(
        name=names[row],
        used=used,
        noise_uv=noise_uv,
        hum_uv=hum_uv,
        offset_uv=offset_uv,
        fault=blame.fault if blame else None,
        bridged_to=names[blame.other] if blame and blame.other is not None else None,
    )


def _means(values: Floats, merged: int) -> Floats:
    """(channels, points) to (channels, points // merged)."""
    whole = values.shape[1] // merged * merged
    return np.asarray(values[:, :whole].reshape(len(values), -1, merged).mean(axis=2))
