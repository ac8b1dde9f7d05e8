"""From epochs to results. It works once per epoch, not per block, and knows nothing of samples."""

from dataclasses import replace

import numpy as np

from edge.engine.artifact.blinks import BlinkRemover
from edge.engine.artifact.controls import is_control
from edge.engine.artifact.dss import FEWEST_CHANNELS
from edge.engine.artifact.group import ArtifactGroup, GroupFit
from edge.engine.epochs.epoch import Epoch, EpochSums, make_epoch
from edge.engine.epochs.grid import LagGrid
from edge.engine.epochs.health import ChannelHealth
from edge.engine.epochs.segment_epochs import SegmentEpochs
from edge.engine.input.channels import Channels
from edge.engine.measures import MEASURES, pulse_series
from edge.engine.measures.by_implant import views_of
from edge.engine.measures.context import MeasureContext, RunContext, table_budget_bytes
from edge.engine.measures.measure import Measure
from edge.engine.measures.wave_origin import WaveOrigin
from edge.engine.model.learnt import Lessons
from edge.engine.results import waveforms
from edge.engine.results.averages import Average, average
from edge.engine.results.outlook import Outlooks
from edge.engine.results.summary import ResultsSummary
from edge.engine.steps import Jobs, Steps, all_at_once
from protocol.errors import InputError
from protocol.plan import Plan, measures_following
from protocol.results import Results
from protocol.results.events import WithArrays

# A shorter epoch is taken in without a pause: it is little work, and the next may come before the steps were done.
_SHORTEST_IN_STEPS_MS = 100.0


class Analysis:
    """Keeps every segment's epochs, and refits their artifact.

    There are two kinds of work. `updates` take in an epoch or a finished fit. They count as done from the moment
    that they are queued, and whoever reads the results does them first. `refits` only compute, so they may lag.
    """

    def __init__(self, plan: Plan, channels: Channels, learnt: Lessons | None = None) -> None:
        if plan.artifact.dss and len(channels) < FEWEST_CHANNELS:
            raise InputError(
                f"dss needs {FEWEST_CHANNELS} analysed channels or more, not {len(channels)}; turn it off"
            )
        blinks = BlinkRemover(pulse_series.STEP_MS / 1000) if plan.artifact.blinks else None
        self.run = RunContext(plan, channels, ChannelHealth(channels), blinks, epochs={})
        self._views = views_of(self.run)
        self.learnt = learnt or Lessons()
        """Each response that is found adds to it."""
        self.groups: dict[LagGrid, ArtifactGroup] = {}
        self.measures: dict[str, list[Measure]] = {}
        """By segment."""
        self.summary = ResultsSummary(self._views, self.measures, self.groups)
        self.outlooks = Outlooks(plan)
        self.updates, self.refits = Jobs(), Jobs()
        self.changed_measures: dict[Measure, None] = {}
        self.changed_segments: dict[str, None] = {}
        """These two are in order, and whoever publishes them clears them."""
        self._trials = {segment.name: trial for trial in plan.trial for segment in trial.segment}
        self._segments = {segment.name: segment for segment in plan.segments}
        self._refitting: set[ArtifactGroup] = set()

    def add_sums(self, sums: EpochSums) -> None:
        """Queue an epoch that has just been summed."""
        self.updates.add(self._take_sums(sums))

    def add(self, epoch: Epoch) -> None:
        """Take a ready-made epoch, and finish any refit that it brings on."""
        self.updates.add(self._take(epoch))
        while self.updates.step() or self.refits.step() or self.updates.step():
            pass

    def results(self) -> Results:
        """The present state. Reading it changes nothing that happens later."""
        self.updates.work_ahead()
        return self.summary.results()

    def waveforms(self) -> list[WithArrays]:
        """Every running average and template."""
        self.updates.work_ahead()
        found = []
        for name, epochs in self.run.epochs.items():
            found += [waveforms.waveform(measure) for measure in self.measures[name]]
            found.append(waveforms.template(epochs, self.groups[epochs.grid], self.run.channels))
        return [each for each in found if each]

    def averages(self) -> list[Average]:
        """Of every segment that has enough epochs."""
        self.updates.work_ahead()
        found = (average(epochs, self.measures[name], self.run) for name, epochs in self.run.epochs.items())
        return [each for each in found if each]

    def _take_sums(self, sums: EpochSums) -> Steps[None]:
        pulses = sums.level_integrals.shape[1]
        if (pulses - 1) * sums.grid.period_ms < _SHORTEST_IN_STEPS_MS:
            all_at_once(self._take(make_epoch(sums, self.run.channels)))
            return
        yield  # the block that ended the epoch has done its share
        epoch = make_epoch(sums, self.run.channels)
        yield
        yield from self._take(epoch)
        yield

    def _take(self, epoch: Epoch) -> Steps[None]:
        run, name = self.run, epoch.segment
        healths = {run.health, self._views[self._segments[name].implant].health}
        for health in healths:
            health.add(epoch)
        if run.plan.artifact.dss:  # a spatial filter mixes channels, so they keep or lose an epoch together
            if not (epoch.valid | run.health.ever_failed).all():
                return
            for health in healths:
                health.add_eeg(epoch)
            peak_to_peak_uv, power_uv2 = run.health.shared(epoch.peak_to_peak_uv, epoch.noise_power_uv2)
            epoch = replace(epoch, peak_to_peak_uv=peak_to_peak_uv, noise_power_uv2=power_uv2)
        is_new = name not in run.epochs or run.epochs[name].grid is not epoch.grid
        if is_new:
            yield from self._open(epoch)
        run.epochs[name].add(epoch)
        self.summary.forget()
        for segment in self._trials[name].segment:
            for measure in self.measures.get(segment.name, []):
                if measure.add(epoch):
                    yield from measure.weigh()
                    self._note_change(measure)
        for member in self.groups[epoch.grid].members if is_control(run.epochs[name].segment) else ():
            for measure in self.measures[member.segment.name]:
                if measure.see_control(run.epochs[name]):
                    self._note_change(measure)
        for measure in self.measures[name] if is_new else ():
            measure.apply_fit()
            yield
        self.changed_segments[name] = None
        self._refit_if_due(self.groups[epoch.grid])

    def _open(self, epoch: Epoch) -> Steps[None]:
        """Start a segment; or start it afresh, where its pulses have been found after all."""
        name, segment, trial = epoch.segment, self._segments[epoch.segment], self._trials[epoch.segment]
        run = self._views[segment.implant]
        if earlier := run.epochs.get(name):
            self.groups[earlier.grid].members.remove(earlier)
            self.summary.forget(*self.measures[name])
        if epoch.grid not in self.groups:
            self.groups[epoch.grid] = ArtifactGroup(epoch.grid, run.channels, run.plan.artifact)
        epochs = run.epochs[name] = SegmentEpochs(
            segment, trial, epoch, run.plan.epochs, table_budget_bytes(run.plan)
        )
        self.groups[epoch.grid].members.append(epochs)
        self.measures[name] = []
        origin = None
        if measures_following("pulse", [segment]):
            origin = WaveOrigin(
                epochs, self.groups[epoch.grid], run.health, self.learnt, run.plan.detection.alpha
            )
        for measure_name in segment.measures:
            yield
            context = MeasureContext(measure_name, run, trial, epochs, self.groups[epoch.grid], origin)
            self.measures[name].append(MEASURES[measure_name](context))
            pooled = run.channels.pooled(np.ones(len(run.channels), np.bool_))
            for table in (epochs.table, self.measures[name][-1].table):  # until their noise is known
                table.pool_weights = pooled / pooled.sum()

    def _note_change(self, measure: Measure) -> None:
        self.summary.forget(measure)
        self.changed_measures[measure] = None

    def _refit_if_due(self, group: ArtifactGroup) -> None:
        if group.members and group not in self._refitting and group.refit_due():
            self._refitting.add(group)
            self.refits.add(self._refit(group, self._views[group.members[0].segment.implant].health))

    def _refit(self, group: ArtifactGroup, health: ChannelHealth) -> Steps[None]:
        fit = yield from group.refit(health)
        self.updates.add(self._apply(group, fit))
        yield

    def _apply(self, group: ArtifactGroup, fit: GroupFit) -> Steps[None]:
        """As an update, so that no reading ever mixes two fits: the eASSR's frequencies rely on that."""
        group.fit = fit
        self.summary.forget()
        for member in group.members:
            for measure in self.measures[member.segment.name]:
                measure.apply_fit()
                yield
                if member.table.uses_own_noise:  # its first fit comes after the epoch that it is needed for
                    yield from measure.weigh()
                measure.table.renew_pooling(measure.name, self.run.channels.pooled(measure.run.health.good))
                self._note_change(measure)
                yield
            self.changed_segments[member.segment.name] = None
        self._refitting.remove(group)
        self._refit_if_due(group)
