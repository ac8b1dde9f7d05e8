"""The page for one fitting."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from edge.findings import duration
from edge.report import fitting_plots as plots
from edge.report.alerts import unfinished_fitting_alert, warning_alerts
from edge.report.chart import GREY, legend
from edge.report.fitting_plots import FOUND, INFERRED, TRUTH, name_of
from edge.report.fitting_words import NO_T_LEVEL, fitting_headline, stimulus_text
from edge.report.markup import (
    Child,
    banners,
    card,
    el,
    facts,
    figure,
    gallery,
    heading,
    section,
    table,
    warnings,
)
from protocol.plan.measures import NEEDS
from protocol.stimulation.fitting import ElectrodeFit, FitResult

_OUTCOMES = {
    "threshold": ("span.badge.yes", "Threshold"),
    "measured": ("span.badge.yes", "Measured"),
    "inferred": ("span.badge.doubt", "Inferred"),
    "response": ("span.badge.yes", "Response"),
    "no_response": ("span.badge", "No response"),
    "inconclusive": ("span.badge.doubt", "Inconclusive"),
}


def fitting_main(result: FitResult) -> Element:
    """The content of a fitting's report."""
    unfinished = unfinished_fitting_alert(result)
    alerts = [*warning_alerts(result.warnings), *([unfinished] if unfinished else [])]
    return el("main", banners(alerts), *fitting_parts(result, "Fitting", is_live=False))


def fitting_parts(result: FitResult, kind: str, is_live: bool) -> list[Element]:
    """All but the banners. `kind` goes above the title. Only a live fitting has a time left."""
    fits = sorted(result.all_fits(), key=lambda fit: (fit.electrode, fit.burst_pulses))
    inferred = any(fit.basis == "inferred" for fit in fits)
    time_left = None
    if is_live and result.time_left_s is not None:
        time_left = el("span.outlook", f"at most {duration(result.time_left_s)}")
    about: list[tuple[str, Child]] = [
        ("Listener", result.listener),
        ("Fitting", result.fitting),
        ("Procedure", f"{result.procedure.replace('_', ' ')}, by e{NEEDS[result.measure].title}"),
        ("Stimulus", stimulus_text(result)),
        ("Device", result.profile),
        ("Stimulation", duration(result.stimulation_s)),
        ("Time left", time_left),
        ("Resumes", result.resumes),
        ("State", result.state if result.state == "finished" else f"{result.state}: {result.activity}"),
        ("Analysed by", str(result.made_by())),
    ]
    simulated = any(fit.true_threshold_ua is not None for fit in fits)
    entries = [("measured", FOUND), *[("inferred", INFERRED)] * inferred, ("ceiling", GREY)]
    key = legend([*entries, *[("simulated truth", TRUTH)] * simulated])
    slopes = [
        [str(each.electrode), figure(each.db_per_doubling, 2), _interval(each.interval_db, 2)]
        for each in result.burst_slopes
    ]
    excluded: list[list[Child]] = [
        [
            name_of(fit),
            figure(level.current_ua, 0),
            duration(level.stimulation_s),
            el("span.reason", level.excluded),
        ]
        for fit in fits
        for level in fit.levels
        if level.excluded
    ]
    profile = gallery(
        "Across the array",
        "Bars are 95% intervals. A grey band is an electrode without a threshold.",
        plots.across_the_array(result),
        key,
    )
    parts = (
        heading(kind, result.listener, fitting_headline(result)),
        facts([(name, value) for name, value in about if value is not None]),
        el("p.warnings", el("strong", NO_T_LEVEL)),
        el("div.wide", profile),
        section("Electrodes", "", _table(fits, simulated)) if fits else None,
        warnings(result.warnings),
        section("Left out of the growth functions", "", table(["Electrode", ">µA", ">Time", "Why"], excluded))
        if excluded
        else None,
        section(
            "Threshold against burst length",
            "",
            table([">Electrode", ">dB per doubling", "95% interval"], slopes),
        )
        if slopes
        else None,
        gallery(
            "Each electrode",
            "Above, each level's size with one standard error: filled where the level was detected by itself. A "
            "triangle is a bound: any response there is smaller. The band is the threshold's 95% interval. Below, "
            "the eABR at each level, in blue where it was detected; or the eASSR's phase, which falls with frequency "
            "as no artifact's does.",
            map(_card, fits),
        ),
    )
    return [each for each in parts if each is not None]


def _interval(ends: tuple[float, float] | None, digits: int = 0) -> str:
    return " to ".join(figure(end, digits) for end in ends) if ends else "–"


def _table(fits: list[ElectrodeFit], simulated: bool) -> Element:
    has_levels = any(fit.threshold_level for fit in fits)
    rows: Iterator[list[Child]] = (
        [
            name_of(fit),
            el(*_OUTCOMES[fit.basis or fit.outcome]),
            figure(fit.threshold_ua, 0),
            _interval(fit.interval_ua),
            *[fit.threshold_level or "–", " to ".join(fit.interval_levels or ("–",))] * has_levels,
            *[figure(fit.true_threshold_ua, 0)] * simulated,
            figure(fit.ceiling_ua, 0),
            duration(fit.stimulation_s),
            el("span.reason", fit.reason),
        ]
        for fit in fits
    )
    found = [
        "Electrode",
        "Outcome",
        ">Threshold µA",
        ">95% interval",
        *[">On the device", ">95% interval"] * has_levels,
    ]
    return table([*found, *[">Simulated µA"] * simulated, ">Ceiling µA", ">Time", "Why"], rows)


def _card(fit: ElectrodeFit) -> Element:
    note = _OUTCOMES[fit.basis or fit.outcome][1]
    note += "" if fit.threshold_ua is None else f": {fit.threshold_ua:.0f} µA"
    charts = el("div.stacked", plots.growth(fit), plots.stacked_waves(fit), plots.phases(fit))
    return card(f"Electrode {name_of(fit)}", charts, [note])
