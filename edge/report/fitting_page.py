"""The page for one fitting."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from edge.report.chart import COLOURS, GREY, INK, Chart, legend, span
from edge.report.markup import Child, card, duration, el, figure, gallery, heading, section, table, warnings
from protocol.fitting import ElectrodeFit, FitResult
from protocol.measures import NEEDS

_TRUTH, _FOUND = COLOURS[:2]
_OUTCOMES = {
    "threshold": ("span.badge.yes", "Threshold"),
    "response": ("span.badge.yes", "Response"),
    "no_response": ("span.badge", "No response"),
    "inconclusive": ("span.badge.doubt", "Inconclusive"),
}


def fitting_main(result: FitResult, kind: str = "Fitting") -> Element:
    """The page's content."""
    fits = result.electrodes
    responses = sum(fit.outcome in ("threshold", "response") for fit in fits)
    thresholds = sum(fit.outcome == "threshold" for fit in fits)
    headline = f"{len(fits)} of {result.planned} measured: "
    headline += f"{responses} with a response, {thresholds} with a threshold."
    facts = [
        ("Listener", result.listener),
        ("Procedure", f"{result.procedure.replace('_', ' ')}, by e{NEEDS[result.measure].title}"),
        ("Stimulation", duration(result.stimulation_s)),
        ("State", result.state if result.state == "finished" else f"{result.state}: {result.activity}"),
    ]
    simulated = any(fit.true_threshold_ua is not None for fit in fits)
    key = legend([("measured", _FOUND), ("ceiling", GREY), *([("simulated truth", _TRUTH)] * simulated)])
    slopes = [
        [str(each.electrode), figure(each.db_per_doubling, 2), _interval(each.interval_db, 2)]
        for each in result.burst_slopes
    ]
    return el(
        "main",
        heading(kind, result.fitting, headline, facts),
        warnings(result.warnings),
        section("Electrodes", "", _table(fits, simulated)) if fits else None,
        gallery("Across the array", "", _across_the_array(result), key),
        gallery(
            "Growth functions",
            "Points are detected responses, with one standard error. A triangle is a level without one: any "
            "response there is smaller than this. The band is the threshold's 95% interval.",
            map(_growth, fits),
            key,
        ),
        section(
            "Threshold against burst length",
            "",
            table([">Electrode", ">dB per doubling", "95% interval"], slopes),
        )
        if slopes
        else None,
    )


def _interval(ends: tuple[float, float] | None, digits: int = 0) -> str:
    return " to ".join(figure(end, digits) for end in ends) if ends else "–"


def _name(fit: ElectrodeFit) -> str:
    return f"{fit.electrode}, {fit.burst_pulses} pulses" if fit.burst_pulses > 1 else str(fit.electrode)


def _table(fits: list[ElectrodeFit], simulated: bool) -> Element:
    rows: Iterator[list[Child]] = (
        [
            _name(fit),
            el(*_OUTCOMES[fit.outcome]),
            figure(fit.threshold_ua, 0),
            _interval(fit.interval_ua),
            *[figure(fit.true_threshold_ua, 0)] * simulated,
            figure(fit.ceiling_ua, 0),
            duration(fit.stimulation_s),
            el("span.reason", fit.reason),
        ]
        for fit in fits
    )
    found = ["Electrode", "Outcome", ">Threshold µA", ">95% interval", *[">Simulated µA"] * simulated]
    return table([*found, ">Ceiling µA", ">Time", "Why"], rows)


def _growth(fit: ElectrodeFit) -> Element:
    shown = [
        (level, uv)
        for level in fit.levels
        if (uv := level.amplitude_uv if level.verdict == "detected" else level.ruled_out_uv) is not None
    ]
    marks = [ua for ua in (fit.ceiling_ua, fit.threshold_ua, fit.true_threshold_ua) if ua is not None]
    currents = span([level.current_ua for level in fit.levels], marks, fit.interval_ua or [])
    tops = [uv + (level.noise_uv or 0) for level, uv in shown]
    chart = Chart("Current (µA)", currents, "µV", span([0], tops))
    chart.rule(fit.ceiling_ua, GREY)
    if fit.interval_ua:
        chart.shade(*fit.interval_ua, _FOUND)
    if fit.true_threshold_ua is not None:
        chart.rule(fit.true_threshold_ua, _TRUTH)
    if fit.threshold_ua and fit.slope_uv_per_db is not None:
        end_ua = max((level.current_ua for level in fit.levels), default=fit.ceiling_ua)
        along_ua = np.linspace(fit.threshold_ua, end_ua, 20)
        chart.line(along_ua, fit.slope_uv_per_db * 20 * np.log10(along_ua / fit.threshold_ua), INK)
    for level, uv in shown:
        tip = f"{level.current_ua:.0f} µA: {level.verdict.replace('_', ' ')}"
        if level.verdict == "detected":
            chart.dot(level.current_ua, uv, _FOUND, tip, level.noise_uv or 0)
        else:
            chart.bound(level.current_ua, uv, tip)
    note = _OUTCOMES[fit.outcome][1] + ("" if fit.threshold_ua is None else f" {fit.threshold_ua:.0f} µA")
    return card(f"Electrode {_name(fit)}", chart.svg, [note])


def _across_the_array(result: FitResult) -> Iterator[Element]:
    for pulses in sorted({fit.burst_pulses for fit in result.electrodes}):
        fits = sorted((f for f in result.electrodes if f.burst_pulses == pulses), key=lambda f: f.electrode)
        if len(fits) < 2:
            continue
        numbers = [fit.electrode for fit in fits]
        x = (numbers[0] - 2.0, numbers[-1] + 2.0)
        if any(fit.threshold_ua is not None for fit in fits):
            ceilings = [fit.ceiling_ua for fit in fits]
            chart = Chart("Electrode", x, "Threshold (µA)", span([0], ceilings))
            chart.line(numbers, ceilings, GREY, "dashed")
            for fit in fits:
                if fit.true_threshold_ua is not None:
                    chart.dot(fit.electrode, fit.true_threshold_ua, _TRUTH, "simulated truth", filled=False)
                if fit.threshold_ua is not None:
                    chart.line([fit.electrode] * 2, fit.interval_ua or [fit.threshold_ua] * 2, _FOUND)
                    chart.dot(fit.electrode, fit.threshold_ua, _FOUND, f"{fit.threshold_ua:.0f} µA")
            yield card("Thresholds" + f" for {pulses} pulses" * (pulses > 1), chart.svg)
        if result.variation:
            levels = [
                (f.electrode, f.levels[-1]) for f in fits if f.levels and f.levels[-1].verdict == "detected"
            ]
            tops = [(level.amplitude_uv or 0) + (level.noise_uv or 0) for _, level in levels]
            chart = Chart("Electrode", x, "µV", span([0], tops))
            chart.line(x, [result.variation.mean_uv] * 2, INK, "dashed")
            for number, level in levels:
                chart.dot(number, level.amplitude_uv or 0, _FOUND, f"electrode {number}", level.noise_uv or 0)
            note = f"Coefficient of variation {result.variation.coefficient_of_variation:.2f}"
            yield card("Amplitude at the ceiling", chart.svg, [note])
