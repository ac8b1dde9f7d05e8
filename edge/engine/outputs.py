"""Decides when estimates, waveforms and live templates are renewed, and does it in steps."""

import math

from edge.engine.analysis import Analysis
from edge.engine.live_signal import template as live_template
from edge.engine.live_signal.cleaner import Cleaner
from edge.engine.live_signal.kept_response import kept_response
from edge.engine.live_signal.pedestals import PedestalRemover
from edge.engine.notices import Notices
from edge.engine.results import waveforms
from edge.engine.steps import Jobs, Steps
from protocol.results import Estimate
from protocol.results.events import EstimateUpdate, Event

# Estimates are published at most this often. It is just under half of the papers' epoch of 1.024 s, so that each such
# epoch is published.
_ESTIMATES_EVERY_S = 0.45
# Waveforms are published at most this often. It is just under the papers' epoch of 1.024 s, so that each such epoch is
# published.
_WAVEFORMS_EVERY_S = 0.99
# The live signal's templates are renewed at most this often. They follow the last 16 epochs or 256 bursts, which last
# longer than this.
_LIVE_TEMPLATES_EVERY_S = 0.1
_TEMPLATE_EVERY_EPOCHS = 4  # it changes little in fewer, except at a refit


class Outputs:
    """Without a cleaner there are no waveforms or templates, but their steps pass all the same.

    So results don't depend on whether the live signal is on.
    """

    def __init__(
        self, analysis: Analysis, cleaner: Cleaner | None, pedestals: PedestalRemover | None, notices: Notices
    ) -> None:
        self._analysis, self._cleaner, self._notices = analysis, cleaner, notices
        self._pedestals = pedestals
        self._estimates: list[Estimate] = []
        """The last that were published."""
        self._jobs = Jobs()
        self._due_s = dict.fromkeys(("estimates", "templates", "waveforms"), 0.0)
        self._to_clean: dict[str, None] = {}
        self._to_draw: dict[str, None] = {}
        self._last_templates: dict[tuple[str, str], tuple[object, int]] = {}
        """By use and segment: the fit that the last template had, and how many epochs."""
        self._detected: set[tuple[str, str, str, int | None]] = set()
        self.events: list[Event] = []
        """Whoever passes them on clears them."""

    def step(self, now_s: float) -> bool:
        """Do a step, if anything is due. Call it only when the analysis has no updates left."""
        if self._jobs.step():
            return True
        analysis, due_s = self._analysis, self._due_s
        self._to_clean |= analysis.changed_segments
        self._to_draw |= analysis.changed_segments
        analysis.changed_segments.clear()
        if analysis.changed_measures and now_s >= due_s["estimates"]:
            due_s["estimates"] = now_s + _ESTIMATES_EVERY_S
            self._jobs.add(self._publish_estimates(now_s))
        if self._to_clean and now_s >= due_s["templates"]:
            due_s["templates"] = now_s + _LIVE_TEMPLATES_EVERY_S
            self._jobs.add(self._renew_live_templates())
        if self._to_draw and now_s >= due_s["waveforms"]:
            due_s["waveforms"] = now_s + _WAVEFORMS_EVERY_S
            self._jobs.add(self._publish_waveforms())
        return self._jobs.step()

    def due_s(self) -> float:
        """When something that has changed may next be renewed."""
        waiting = {
            "estimates": self._analysis.changed_measures,
            "templates": self._to_clean,
            "waveforms": self._to_draw,
        }
        return min((self._due_s[name] for name, changes in waiting.items() if changes), default=math.inf)

    def keep_response(self, segment: str, estimates: list[Estimate]) -> None:
        """Say what must stay in the live signal when this segment's pedestal is subtracted, if it has one."""
        if self._pedestals and self._analysis.run.epochs[segment].segment.source == "processor":
            self._pedestals.templates.responses[segment] = kept_response(
                self._analysis.measures[segment], estimates
            )

    def _publish_estimates(self, now_s: float) -> Steps[None]:
        """Every estimate, then each one whose `detected` has changed."""
        analysis = self._analysis
        yield from analysis.summary.prepare(list(analysis.changed_measures))
        yield
        analysis.changed_measures.clear()
        results = analysis.summary.results()
        self._estimates = results.estimates
        analysis.outlooks.note(results, now_s)
        conditions = analysis.outlooks.added_to(results.conditions)
        self.events.append(
            EstimateUpdate.model_construct(
                estimates=results.estimates, group_delays=results.group_delays, conditions=conditions
            )
        )
        for estimate in results.estimates:
            key = estimate.segment, estimate.measure, estimate.channel, estimate.harmonic
            if estimate.detected != (key in self._detected):
                self._detected ^= {key}
                self.events.append(estimate)
        self._notices.tell(results.warnings)
        yield

    def _renew_live_templates(self) -> Steps[None]:
        names, self._to_clean = self._to_clean, {}
        for name in names:
            epochs = self._analysis.run.epochs[name]
            if self._template_is_due("live", name):
                fit = self._analysis.groups[epochs.grid].fit
                if self._cleaner and (template := live_template.from_fit(fit, epochs)):
                    self._cleaner.set_template(name, template)
                yield

    def _publish_waveforms(self) -> Steps[None]:
        analysis, names, self._to_draw = self._analysis, self._to_draw, {}
        for name in names:
            self.keep_response(name, self._estimates)
            for measure in analysis.measures[name]:
                if self._cleaner and (waveform := waveforms.waveform(measure)):
                    self.events.append(waveform)
                yield
            if self._template_is_due("published", name):
                epochs = analysis.run.epochs[name]
                group = analysis.groups[epochs.grid]
                if self._cleaner and (template := waveforms.template(epochs, group, analysis.run.channels)):
                    self.events.append(template)
                yield

    def _template_is_due(self, use: str, segment: str) -> bool:
        """If so, it counts as made."""
        epochs = self._analysis.run.epochs[segment]
        fit = self._analysis.groups[epochs.grid].fit
        last_fit, last_epochs = self._last_templates.get((use, segment), (None, 0))
        if due := fit is not last_fit or epochs.table.added >= last_epochs + _TEMPLATE_EVERY_EPOCHS:
            self._last_templates[use, segment] = fit, epochs.table.added
        return due
