"""Follows one stimulus in the EEG, from its first trigger until its pulses have ceased."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hal.stimulator.monitor.channels import MonitoredChannels
from hal.stimulator.monitor.finding import Finding
from hal.stimulator.monitor.gain import GainWithinSegment, gain_change, noise_floor_uv
from hal.stimulator.monitor.growth import ArtifactGrowth
from hal.stimulator.monitor.muscle import Muscle
from hal.stimulator.monitor.recent import RecentEeg
from hal.stimulator.monitor.sweeps import Floats, Geometry, OnsetFinder, has_pulses
from hal.stimulator.profiles import Profile
from protocol.adapter import Program, PulseTable, TrialTables
from protocol.plan import Montage
from protocol.plan.same_stimulus import stimulus

QUIET_S = 0.3
"""Signal without pulses that lies between two stimuli, so that no run takes in the end of the one before."""
PATIENCE_S = 3.0
"""For a trigger or for pulses: an adapter's start, an amplifier's buffers and a bridge's together."""

_SWEEP_S, _JUDGE_EVERY_S = 0.25, 0.45  # long enough to hold several pulses; and about every second sweep
_ENDS_WITHIN_S = 1.0  # from when the device says that it stopped
_LOOK_FOR_QUIET_S = 0.05  # as often as the device is asked
_TOO_BRIEF_S = 0.25  # to expect anything of, and to allow a step
_LEAST_SEEN_SHARE = 0.5  # of the time played: a few sweeps may be lost to blinks or gaps
_FEWEST_FOR_A_FLOOR = 200  # points, which give it to about a tenth
_MOST_RATES = 4  # looked for in a stretch that should be quiet


@dataclass
class Learnt:
    """What an arming's earlier stimuli have shown."""

    growths: dict[object, ArtifactGrowth] = field(default_factory=dict)
    """For each kind of pulse on each electrode."""
    noise_floor_uv: Floats | None = None
    """(channels,): the amplifier's own noise before the first stimulus."""


def resting_noise_floor_uv(eeg: RecentEeg) -> Floats | None:
    """(channels,): the amplifier's own noise, to be asked for between stimuli. None in the moment after a gap."""
    start = max(eeg.start, eeg.end - round(_SWEEP_S * eeg.points_per_s))
    signal_uv = eeg.points_uv(start, eeg.end) if eeg.end - start >= _FEWEST_FOR_A_FLOOR else None
    return None if signal_uv is None else noise_floor_uv(signal_uv)


def pulses_are_playing(eeg: RecentEeg, program: Program) -> bool:
    """Whether the last `QUIET_S` hold pulses at a rate of this program's."""
    tables = [table for trial in program.trials for table in trial.tables if table.onset_ticks]
    tables.reverse()  # the last to be played is the likeliest
    tables.sort(key=lambda table: not table.segment.current_ua)  # so that zero current crowds out no rate
    rates_pps = dict.fromkeys(table.segment.played_rate_pps for table in tables)
    return any(has_pulses(eeg, rate_pps, QUIET_S) for rate_pps in list(filter(None, rates_pps))[:_MOST_RATES])


class _Track:
    """One table of the program, and the tests that its sweeps go to. Times are in points."""

    def __init__(
        self,
        table: PulseTable,
        profile: Profile,
        eeg: RecentEeg,
        channels: MonitoredChannels,
        kinds: dict[object, ArtifactGrowth],
    ) -> None:
        self.table, geometry = table, Geometry.of(table.segment, eeg.points_per_s)
        leads = slice(None, None, table.burst_pulses)
        self.inverted = np.array(table.inverted or [False] * len(table.onset_ticks))[leads]
        alternates = bool(self.inverted.any())  # a segment of one pulse doesn't, whatever its plan says
        key = stimulus(table.segment, "level", "modulation_frequency"), alternates
        if key not in kinds:
            kinds[key] = ArtifactGrowth(table.segment, geometry, eeg.step)
        self.finder, self.growth = OnsetFinder(geometry), kinds[key]
        self.level, self.gain = self.growth.begin(), GainWithinSegment()
        self.muscles = [Muscle(geometry, channels) for _ in range(3 if alternates else 1)]
        """One for each of a sweep's means. A twitch to one polarity is only half its size in that of both."""
        self.onsets = np.array(table.onset_ticks[leads]) * (profile.tick_us / 1e6 * eeg.points_per_s)
        self.currents_ua = profile.table_currents_ua(table.levels)[leads]
        sweeps = max(1, round(len(self.onsets) * geometry.period / (_SWEEP_S * eeg.points_per_s)))
        most_sweeps = len(self.onsets) // (
            3 if alternates else 2
        )  # a scatter needs two pulses of one polarity
        self.sweeps = np.array_split(np.arange(len(self.onsets)), max(1, min(sweeps, most_sweeps)))
        """The pulses of each sweep."""


@dataclass
class _Due:
    """A sweep that a trigger has promised."""

    track: _Track
    pulses: NDArray[np.int64]
    onsets: Floats


@dataclass
class _Playing:
    """One playing of a trial."""

    coming: Iterator[_Due]
    next: _Due | None
    late: float = 0.0
    """Points by which its pulses trail its trigger. It follows the two clocks as they drift apart."""


class Echo:
    """Call `follow` after each block, and `device_ended` once the device says so, until `settled`."""

    def __init__(
        self, program: Program, profile: Profile, montage: Montage, eeg: RecentEeg, learnt: Learnt
    ) -> None:
        self.findings: list[Finding] = []
        self.settled = False
        """The EEG has shown the stimulus's end, or has failed to in a way that `findings` gives."""
        self.seen: set[str] = set()
        """The segments whose pulses have shown."""
        self.channels = MonitoredChannels(montage, eeg.stream.channels)
        self._program, self._eeg, self._learnt = program, eeg, learnt
        if learnt.noise_floor_uv is None:
            learnt.noise_floor_uv = resting_noise_floor_uv(eeg)
        self._points_per_tick = program.tick_us / 1e6 * eeg.points_per_s
        tables = [table for trial in program.trials for table in trial.tables]
        # Pulses without current need leave no artifact, and their frames prove nothing of other pulses.
        tables = [table for table in tables if profile.table_currents_ua(table.levels).any()]
        self._tracks = {
            table.segment.name: _Track(table, profile, eeg, self.channels, learnt.growths) for table in tables
        }
        self._trials = {trial.trigger: trial for trial in program.trials}
        self._measures = any(table.segment.measures for table in tables)
        self._playings: deque[_Playing] = deque()
        self._began_s = self._trigger_due_s = self._now_s
        self._first_heard_s: float | None = None
        self._seen_s = self._unseen_s = self._look_at_s = 0.0
        self._judge_at_s: dict[_Track, float] = {}
        self._played_s: float | None = None
        self._ended_s = math.inf

    @property
    def allows_a_step(self) -> bool:
        """A stimulus that measures something counts towards the next only once its channels have been judged."""
        return self.channels.judged or not self._measures

    @property
    def _can_measure(self) -> bool:
        return not self._measures or len(self.channels.blind()) < len(self.channels.analysed)

    @property
    def _now_s(self) -> float:
        return self._eeg.end / self._eeg.points_per_s

    def device_ended(self, played_s: float) -> None:
        """The device has fallen silent after so long, by its own account."""
        self._played_s, self._ended_s = played_s, self._now_s

    def follow(self) -> None:
        """Take in the block that the EEG has just been given."""
        self._take_triggers()
        while self._playings:
            playing = self._playings[0]
            if playing.next is None or self._is_past_the_end(playing.next.onsets[0]):
                self._playings.popleft()
            elif self._take_sweep(playing, playing.next):
                playing.next = next(playing.coming, None)
            else:
                break
        if self._played_s is not None:
            self._await_quiet(self._played_s)
        elif self._now_s > self._trigger_due_s + PATIENCE_S:
            self._fail(f"the EEG has lacked its triggers for {PATIENCE_S:g} s")
        elif self._unseen_s > PATIENCE_S + self._untriggered_pause_s:
            self._fail(f"the EEG has lacked its pulses for {PATIENCE_S:g} s")

    @property
    def _untriggered_pause_s(self) -> float:
        return self._program.pause_ticks * self._program.tick_us / 1e6 if None in self._trials else 0.0

    def _take_triggers(self) -> None:
        eeg = self._eeg
        starts = [(self._trials.get(each.code), each.sample / eeg.step) for each in eeg.triggers]
        if None in self._trials:  # its pulses are sought wherever they fall, as if it never paused
            is_due = self._now_s >= self._trigger_due_s
            starts = [(self._trials[None], self._trigger_due_s * eeg.points_per_s)] if is_due else []
        for trial, start in starts:
            if trial is None:
                continue
            start_s = start / eeg.points_per_s
            if trial.trigger and self._first_heard_s is None:
                self._first_heard_s = start_s
            lasts_ticks = trial.duration_ticks + (self._program.pause_ticks if trial.trigger else 0)
            self._trigger_due_s = start_s + lasts_ticks * self._program.tick_us / 1e6
            # A trigger that comes early has cut the trial before it short.
            if self._playings and (last := self._playings[-1]).next is not None:
                last.coming = _until(last.coming, start)
            coming = self._sweeps_of(trial, start)
            self._playings.append(_Playing(coming, next(coming, None)))

    def _sweeps_of(self, trial: TrialTables, start: float) -> Iterator[_Due]:
        for table in trial.tables * trial.repeat:
            if track := self._tracks.get(table.segment.name):
                yield from (_Due(track, pulses, start + track.onsets[pulses]) for pulses in track.sweeps)
            start += table.duration_ticks * self._points_per_tick

    def _is_past_the_end(self, point: float) -> bool:
        if self._played_s is None or self._first_heard_s is None:
            return False
        return point / self._eeg.points_per_s > self._first_heard_s + self._played_s - _SWEEP_S / 2

    def _take_sweep(self, playing: _Playing, due: _Due) -> bool:
        """False if its samples have yet to come."""
        eeg, track, onsets = self._eeg, due.track, due.onsets + playing.late
        geometry = track.finder.geometry
        start, stop = math.floor(onsets[0]) - geometry.reach[0], math.ceil(onsets[-1]) + geometry.reach[1]
        if stop > eeg.end:
            return False
        signal_uv, lasts_s = eeg.points_uv(start, stop), len(onsets) * geometry.period / eeg.points_per_s
        sweep = (
            None
            if signal_uv is None
            else track.finder.sweep(signal_uv, onsets - start, track.inverted[due.pulses])
        )
        if signal_uv is None or sweep is None:
            self._unseen_s += lasts_s
            return True
        playing.late += sweep.late
        self._seen_s, self._unseen_s = self._seen_s + lasts_s, 0.0
        self.seen.add(track.table.segment.name)
        if self._first_heard_s is None:
            self._first_heard_s = float(onsets[0]) / eeg.points_per_s
        self.channels.add(sweep)
        track.gain.add(signal_uv[:, self.channels.used])
        for muscle, mean_uv in zip(track.muscles, sweep.means_uv, strict=True):
            muscle.add(mean_uv)
        if track.growth.channel is None:
            track.growth.channel = track.finder.channel
        track.growth.add(
            track.level,
            sweep.tapered_uv[:, track.growth.channel].copy(),
            current_ua=float(track.currents_ua[due.pulses].mean()),
            time_s=self._now_s,
            into_segment_s=float(track.onsets[due.pulses[0]]) / eeg.points_per_s,
        )
        if not self.findings and self._seen_s >= self._judge_at_s.get(track, 0.0):
            self._judge_at_s[track] = self._seen_s + _JUDGE_EVERY_S
            self._note(self._judge(track))
        return True

    def _judge(self, track: _Track) -> Finding | None:
        electrode, peak_ua = track.table.electrode, float(track.currents_ua.max())
        if cause := track.gain.fault():  # first, since at a higher gain the brainstem looks like a muscle
            return Finding("gain_changed", cause)
        if cause := next(filter(None, (muscle.fault() for muscle in track.muscles)), None):
            return Finding("myogenic", cause, electrode, peak_ua)
        if not self._can_measure:
            return Finding("blind_channel", "; ".join(list(self.channels.blind().values())[:3]))
        if cause := track.growth.fault(track.level):
            return Finding("current_not_delivered", cause, electrode, peak_ua)
        return None

    def _await_quiet(self, played_s: float) -> None:
        """The end is timed from the first trigger, so that the rig's own delay drops out."""
        now_s, heard_s = self._now_s, self._first_heard_s
        expected_s = self._pulsed_s(played_s)
        if heard_s is None and expected_s >= _TOO_BRIEF_S:
            if now_s > self._began_s + PATIENCE_S:
                self._fail(
                    "the EEG showed none of its triggers"
                    if None not in self._trials
                    else "the EEG showed no pulses"
                )
            return
        end_s = self._ended_s if heard_s is None else heard_s + played_s
        if now_s < max(end_s + QUIET_S, self._look_at_s):
            return
        self._look_at_s = now_s + _LOOK_FOR_QUIET_S
        if pulses_are_playing(self._eeg, self._program):
            if now_s > end_s + QUIET_S + _ENDS_WITHIN_S:
                self._fail(
                    "the EEG's pulses outlast the device's (if they are its own, use the hardware stop)"
                )
        elif self._seen_s < _LEAST_SEEN_SHARE * (expected_s - _SWEEP_S):
            self._fail(f"the EEG showed only {self._seen_s:.1f} s of the {expected_s:.1f} s of pulses")
        else:
            self.settled = True
            self._note(self._gain_since_arming())
            for track in self._judge_at_s:
                if not self.findings:
                    self._note(self._judge(track))

    def _gain_since_arming(self) -> Finding | None:
        before_uv, after_uv = self._learnt.noise_floor_uv, resting_noise_floor_uv(self._eeg)
        if before_uv is None or after_uv is None:
            return None
        cause = gain_change(before_uv[self.channels.used], after_uv[self.channels.used])
        return Finding("gain_changed", cause) if cause else None

    def _note(self, finding: Finding | None) -> None:
        if finding:
            self.findings.append(finding)

    def _pulsed_s(self, played_s: float) -> float:
        """How much of the program's first `played_s` has pulses."""
        program, tick_s = self._program, self._program.tick_us / 1e6
        cycles, left_s = divmod(played_s, program.cycle_s)
        pulsed_s = 0.0
        for trial in program.trials:
            for table in trial.tables * trial.repeat:
                lasts_s = table.duration_ticks * tick_s
                pulsed_s += (table.segment.name in self._tracks) * (
                    cycles * lasts_s + min(max(left_s, 0.0), lasts_s)
                )
                left_s -= lasts_s
            left_s -= program.pause_ticks * tick_s
        return pulsed_s

    def _fail(self, cause: str) -> None:
        mend = (
            "check the coil, the trigger cable, that the samples are this listener's and live, "
            "and that no second implant is running"
        )
        self._note(Finding("no_echo", f"{cause}; {mend}"))
        self.settled = True


def _until(coming: Iterator[_Due], point: float) -> Iterator[_Due]:
    for due in coming:
        if due.onsets[0] >= point:
            return
        yield due
