"""From epochs to results. It runs once per epoch, not per block, and knows nothing of samples."""

from collections import deque
from dataclasses import replace

from edge.engine import pictures
from edge.engine.artifact import FITTED, FIXED
from edge.engine.artifact.blinks import BlinkRemover
from edge.engine.artifact.dss import FEWEST_CHANNELS
from edge.engine.artifact.family import Family
from edge.engine.artifact.removal import Steps, anchors_ms
from edge.engine.channels import Channels
from edge.engine.cleaning.cleaner import LiveTemplate
from edge.engine.epochs.health import Health
from edge.engine.epochs.segment_data import SegmentData
from edge.engine.measures import MEASURES, course
from edge.engine.measures.measure import Measure, Setting
from edge.engine.pulses.epoch import Epoch
from edge.engine.pulses.grid import LagGrid
from edge.engine.summary import Summary
from protocol.errors import InputError
from protocol.events import EstimateUpdate, Event, WithArrays
from protocol.plan import Plan
from protocol.results import Results

_TEMPLATE_EVERY = 4  # epochs, and after each refit
_TABLES_BYTES, _ONE_TABLE_BYTES = 120 << 20, 24 << 20
# A new fit is applied to this many measures and channels in one step: some 80 ms. Ordinary plans have fewer.
_READOUTS_PER_STEP = 512


def table_budget_bytes(plan: Plan) -> int:
    """What each table of epochs may take."""
    tables = sum(1 + len({"acc", "acfr"} & set(segment.measures)) for segment in plan.segments)
    return min(_ONE_TABLE_BYTES, _TABLES_BYTES // tables)


class Analysis:
    """Keeps every segment's epochs, refits their artifact in small steps, and reports."""

    def __init__(self, plan: Plan, channels: Channels) -> None:
        if plan.artifact.dss and len(channels) < FEWEST_CHANNELS:
            raise InputError(
                f"dss needs {FEWEST_CHANNELS} analysed channels or more, not {len(channels)}; turn it off"
            )
        blinks = BlinkRemover(course.STEP_MS / 1000) if plan.artifact.blinks else None
        self._setting = Setting(plan, channels, Health(channels), blinks, table_budget_bytes(plan), {})
        self._segments = {segment.name: (trial, segment) for trial in plan.trial for segment in trial.segment}
        self._families: dict[LagGrid, Family] = {}
        self._measures: dict[str, list[Measure]] = {}
        self._summary = Summary(self._setting, self._measures, self._families)
        self._jobs: deque[tuple[Family, Steps[None]]] = deque()
        self._detected: set[tuple[str, str, str, int | None]] = set()
        self._to_draw: dict[str, bool] = {}
        """By segment, whether its template is due as well as its waveforms."""
        self._to_clean: dict[str, None] = {}
        self._unpublished = False
        self._before_new_fit: Results | None = None
        """Stands for the results while a new fit has reached only some measures."""

    @property
    def unpublished(self) -> bool:
        """Whether `publish` has anything new."""
        return self._unpublished and self._before_new_fit is None

    @property
    def busy(self) -> bool:
        """Whether `work` has anything to do."""
        return bool(self._jobs)

    @property
    def undrawn(self) -> bool:
        """Whether `draw` has anything new."""
        return bool(self._to_draw) and self._before_new_fit is None

    def add(self, epoch: Epoch) -> None:
        """Take an epoch."""
        setting, name = self._setting, epoch.segment
        setting.health.add(epoch)
        if (
            setting.plan.artifact.dss
        ):  # a spatial filter mixes channels, so they keep or lose an epoch together
            if not (epoch.valid | setting.health.ever_failed).all():
                return
            setting.health.add_eeg(epoch)
            peak_to_peak, power = setting.health.shared(epoch.peak_to_peak, epoch.noise_power)
            epoch = replace(epoch, peak_to_peak=peak_to_peak, noise_power=power)
        is_new = name not in setting.data or setting.data[name].grid is not epoch.grid
        if is_new:
            self._open(epoch)
        setting.data[name].add(epoch)
        self._summary.forget()
        for segment in self._segments[name][0].segment:
            for measure in self._measures.get(segment.name, []):
                if measure.add(epoch):
                    self._changed(measure)
        if is_new:
            for measure in self._measures[name]:
                measure.prepare()
        self._to_clean[name] = None
        self._to_draw[name] = self._to_draw.get(name) or setting.data[name].table.added % _TEMPLATE_EVERY == 1
        self._refit_if_due(self._families[epoch.grid])

    def work(self) -> None:
        """Do about a millisecond of the oldest refit."""
        family, steps = self._jobs[0]
        if next(steps, True):
            self._jobs.popleft()
            self._refit_if_due(family)

    def results(self) -> Results:
        """The present state. Reading it changes nothing."""
        return self._before_new_fit or self._summary.results()

    def publish(self) -> list[Event]:
        """Every estimate, then each one whose `detected` has changed."""
        results, self._unpublished = self.results(), False
        events: list[Event] = [
            EstimateUpdate.model_construct(estimates=results.estimates, group_delays=results.group_delays)
        ]
        for estimate in results.estimates:
            key = estimate.segment, estimate.measure, estimate.channel, estimate.harmonic
            if estimate.detected != (key in self._detected):
                self._detected ^= {key}
                events.append(estimate)
        return events

    def pictures(self) -> list[WithArrays]:
        """Every running average and template."""
        return [picture for name in self._setting.data for picture in self._pictures_of(name, template=True)]

    def draw(self) -> list[WithArrays]:
        """Those that have changed since the last call."""
        names, self._to_draw = self._to_draw, {}
        return [picture for name, template in names.items() for picture in self._pictures_of(name, template)]

    def first_template(self, grid: LagGrid) -> LiveTemplate:
        """What the cleaner uses until there is a fit: the blank alone."""
        rules, clean = self._setting.plan.artifact, grid.bins(*grid.clean_ms)
        if rules.method in FITTED:
            return LiveTemplate(
                anchors_ms(grid, clean.start, clean.stop - 1) if clean.stop > clean.start else None
            )
        return LiveTemplate(FIXED[rules.method](grid, rules).blank_ms)

    def fresh_templates(self) -> list[tuple[str, LiveTemplate]]:
        """The templates that have changed since the last call."""
        if not self._to_clean:
            return []
        changed, self._to_clean = [self._setting.data[name] for name in self._to_clean], {}
        return [
            (data.segment.name, data.live_template(fits.direct.removals, fits.plain))
            for data in changed
            if (fits := self._families[data.grid].fits).direct and fits.plain is not None
        ]

    def _pictures_of(self, name: str, template: bool) -> list[WithArrays]:
        data = self._setting.data[name]
        family = self._families[data.grid]
        waveforms = pictures.waveforms(self._measures[name])
        return waveforms + pictures.template(data, family, self._setting.channels) if template else waveforms

    def _open(self, epoch: Epoch) -> None:
        """Start a segment; or start it afresh, where its pulses have been found after all."""
        setting, (trial, segment) = self._setting, self._segments[epoch.segment]
        if old := setting.data.get(segment.name):
            self._families[old.grid].members.remove(old)
        if epoch.grid not in self._families:
            self._families[epoch.grid] = Family(epoch.grid, setting.channels, setting.plan.artifact)
        family = self._families[epoch.grid]
        data = setting.data[segment.name] = SegmentData(
            segment, epoch, setting.plan.epochs, setting.budget_bytes
        )
        family.members.append(data)
        self._measures[segment.name] = [
            MEASURES[name](setting, trial, data, family) for name in segment.measures
        ]

    def _changed(self, measure: Measure) -> None:
        self._summary.forget(measure)
        self._unpublished = True

    def _refit_if_due(self, family: Family) -> None:
        if family.members and all(family is not queued for queued, _ in self._jobs) and family.refit_due():
            self._jobs.append((family, self._refit(family)))

    def _refit(self, family: Family) -> Steps[None]:
        fits = yield from family.refit(self._setting.health)
        yield
        names = [data.segment.name for data in family.members]
        measures = [measure for name in names for measure in self._measures[name]]
        per_step = max(1, _READOUTS_PER_STEP // len(self._setting.channels))
        # No reading may mix two fits: group delay relies on that.
        if len(measures) > per_step:
            self._before_new_fit = self._summary.results()
        family.fits = fits
        for count, measure in enumerate(measures):
            if count and count % per_step == 0:
                yield
            measure.prepare()
            self._changed(measure)
            if self._before_new_fit is not None:
                self._summary.read_ahead(measure)
        self._before_new_fit = None
        for name in names:
            self._to_draw[name], self._to_clean[name] = True, None
