"""A fitting's plots: the array's profile, and each electrode's growth and waves or phases."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from edge.report.chart import COLOURS, GREY, INK, Chart, span
from edge.report.markup import card
from edge.report.run_plots import phase_line
from hal.stimulator.profiles import PROFILES
from protocol.stimulation.fitting import ElectrodeFit, FitResult, Level

TRUTH, FOUND, INFERRED = COLOURS[:3]

_WAVES_MS = (1.0, 8.0)  # from where the pulse has gone to past wave V's trough
_LABELS_END_MS = 11.8  # the axis goes on, to leave room for each trace's label
_TRACE_HEIGHT, _AXES_HEIGHT = 24, 90
_USUAL_DELAY_MS = 40.0  # of an eASSR, for unwrapping its phases where its own isn't known


def name_of(fit: ElectrodeFit) -> str:
    """The electrode, with its burst length if it has bursts."""
    return f"{fit.electrode}, {fit.burst_pulses} pulses" if fit.burst_pulses > 1 else str(fit.electrode)


def across_the_array(result: FitResult) -> Iterator[Element]:
    """For each burst length: thresholds in µA, and in the device's levels where it has one scale; or a sweep."""
    for pulses in sorted({fit.burst_pulses for fit in result.electrodes}):
        fits = sorted((f for f in result.electrodes if f.burst_pulses == pulses), key=lambda f: f.electrode)
        if len(fits) < 2:
            continue
        bursts = f" for {pulses} pulses" * (pulses > 1)
        if any(fit.threshold_ua is not None for fit in fits):
            yield card(f"Thresholds{bursts}", _profile(fits, None))
            if (profile := PROFILES.get(result.profile or "")) and len(profile.ranges_ua) == 1:
                yield card(f"In current levels{bursts}", _profile(fits, profile.currents_ua))
        if result.variation:
            tops = [
                (f.electrode, f.levels[-1]) for f in fits if f.levels and f.levels[-1].verdict == "detected"
            ]
            highest_uv = [(level.amplitude_uv or 0) + (level.noise_uv or 0) for _, level in tops]
            chart = Chart("Electrode", _electrode_range(fits), "µV", span([0], highest_uv))
            chart.line(_electrode_range(fits), [result.variation.mean_uv] * 2, INK, "dashed")
            for number, level in tops:
                chart.dot(number, level.amplitude_uv or 0, FOUND, f"electrode {number}", level.noise_uv or 0)
            note = f"Coefficient of variation {result.variation.coefficient_of_variation:.2f}"
            yield card("Amplitude at the ceiling", chart.svg, [note])


def _electrode_range(fits: list[ElectrodeFit]) -> tuple[float, float]:
    """Wide enough for its ticks to be whole numbers."""
    margin = 2.0 if fits[-1].electrode - fits[0].electrode < 4 else 0.9
    return fits[0].electrode - margin, fits[-1].electrode + margin


def _profile(fits: list[ElectrodeFit], currents_ua: np.typing.NDArray[np.float64] | None) -> Element:
    """In µA; or, given the current of each of a device's levels, in those."""

    def shown(current_ua: float) -> float:
        return (
            current_ua
            if currents_ua is None
            else float(np.interp(current_ua, currents_ua, range(len(currents_ua))))
        )

    ceilings = [shown(fit.ceiling_ua) for fit in fits]
    ends = [shown(ua) for fit in fits for ua in (*(fit.interval_ua or ()), fit.true_threshold_ua) if ua]
    unit = "µA" if currents_ua is None else "CL"
    y = span([0] if currents_ua is None else [], ceilings, ends)
    chart = Chart("Electrode", _electrode_range(fits), f"Threshold ({unit})", y)
    chart.line([fit.electrode for fit in fits], ceilings, GREY, "dashed")
    for fit in fits:
        if fit.true_threshold_ua is not None:
            chart.dot(fit.electrode, shown(fit.true_threshold_ua), TRUTH, "simulated truth", filled=False)
        if fit.threshold_ua is None:
            chart.shade(fit.electrode - 0.45, fit.electrode + 0.45)
            continue
        colour, threshold = INFERRED if fit.basis == "inferred" else FOUND, shown(fit.threshold_ua)
        chart.line(
            [fit.electrode] * 2, [shown(ua) for ua in fit.interval_ua or [fit.threshold_ua] * 2], colour
        )
        chart.dot(fit.electrode, threshold, colour, f"electrode {fit.electrode}: {threshold:.0f} {unit}")
    return chart.svg


def growth(fit: ElectrodeFit) -> Element:
    """Each level's size, or else its bound, with the growth function."""
    points: list[tuple[Level, float, float]] = []
    bounds: list[tuple[Level, float]] = []
    for level in fit.levels:
        if level.matched_uv is not None:
            points.append((level, level.matched_uv, level.matched_error_uv or 0))
        elif level.verdict == "detected" and level.amplitude_uv is not None:
            points.append((level, level.amplitude_uv, level.noise_uv or 0))
        elif level.ruled_out_uv is not None and not level.excluded:
            bounds.append((level, level.ruled_out_uv))
    marks = [ua for ua in (fit.ceiling_ua, fit.threshold_ua, fit.true_threshold_ua) if ua is not None]
    currents = span([level.current_ua for level in fit.levels], marks, fit.interval_ua or [])
    ends_uv = [uv + sign * error_uv for _, uv, error_uv in points for sign in (-1, 1)]
    chart = Chart("Current (µA)", currents, "µV", span([0], ends_uv, [uv for _, uv in bounds]))
    chart.rule(fit.ceiling_ua, GREY)
    if fit.interval_ua:
        chart.shade(*fit.interval_ua, FOUND)
    if fit.true_threshold_ua is not None:
        chart.rule(fit.true_threshold_ua, TRUTH)
    if fit.growth:
        chart.line([ua for ua, _ in fit.growth], [uv for _, uv in fit.growth], INK)
    elif fit.threshold_ua and fit.slope_uv_per_db is not None:
        end_ua = max((level.current_ua for level in fit.levels), default=fit.ceiling_ua)
        along_ua = np.linspace(fit.threshold_ua, end_ua, 20)
        chart.line(along_ua, fit.slope_uv_per_db * 20 * np.log10(along_ua / fit.threshold_ua), INK)
    for level, uv, error_uv in points:
        chart.dot(level.current_ua, uv, FOUND, _tip(level), error_uv, filled=level.verdict == "detected")
    for level, uv in bounds:
        chart.bound(level.current_ua, uv, _tip(level))
    return chart.svg


def _tip(level: Level) -> str:
    return f"{level.current_ua:.0f} µA for {level.stimulation_s:.0f} s: {level.verdict.replace('_', ' ')}"


def stacked_waves(fit: ElectrodeFit) -> Element | None:
    """The longest presentation at each current, from the lowest up, and all on one scale."""
    longest = {
        each.current_ua: each for each in sorted(fit.levels, key=lambda e: e.stimulation_s) if each.wave
    }
    longest |= {each.current_ua: each for each in fit.levels if each.wave and each.verdict == "detected"}
    traces = []
    for _, level in sorted(longest.items()):
        if level.wave and not level.excluded:
            times_ms = level.wave.step_ms * np.arange(len(level.wave.values_uv))
            inside = (_WAVES_MS[0] <= times_ms) & (times_ms <= _WAVES_MS[1])
            traces.append((level, times_ms[inside], np.array(level.wave.values_uv)[inside]))
    if not (traces := [each for each in traces if len(each[1])]):
        return None
    apart_uv = max(0.1, float(np.median([np.ptp(values_uv) for _, _, values_uv in traces])))
    stacked_uv = [values_uv - values_uv.mean() + row * apart_uv for row, (*_, values_uv) in enumerate(traces)]
    x, y = (_WAVES_MS[0], _LABELS_END_MS), span([-apart_uv / 2], *stacked_uv, margin=0.04)
    chart = Chart("Time (ms)", x, "µV, offset", y, _AXES_HEIGHT + _TRACE_HEIGHT * len(traces))
    for row, (level, times_ms, _) in enumerate(traces):
        colour = FOUND if level.verdict == "detected" else GREY
        chart.line(times_ms, stacked_uv[row], colour)
        text = f"{level.current_ua:.0f} µA, {level.stimulation_s:.0f} s"
        chart.label(_LABELS_END_MS, (row - 0.45) * apart_uv, text, colour)
    return chart.svg


def phases(fit: ElectrodeFit) -> Element | None:
    """Of the detected levels. A response's phase falls by about 14° a hertz, and an artifact's hardly at all."""
    lines = []
    for level in fit.levels:
        if level.verdict == "detected" and level.phases:
            hz, degrees, sizes_uv, noises_uv = np.array(
                [
                    (each.frequency_hz, each.phase_deg, each.amplitude_uv, each.noise_uv)
                    for each in level.phases
                ]
            ).T
            line_deg, degrees = phase_line(hz, degrees, sizes_uv, level.latency_ms or _USUAL_DELAY_MS)
            lines.append(
                (level, hz, degrees, line_deg, np.degrees(np.minimum(1, noises_uv / sizes_uv / np.sqrt(2))))
            )
    if not lines:
        return None
    x, y = span(*(each[1] for each in lines)), span(*(each[2] for each in lines), margin=0.2)
    chart = Chart("Modulation frequency (Hz)", x, "Phase (°)", y)
    for index, (level, hz, degrees, line_deg, errors_deg) in enumerate(lines):
        colour = (FOUND, *COLOURS[2:])[index % 3]
        chart.line(hz, line_deg, colour, "dashed")
        for at_hz, degree, error_deg in zip(hz.tolist(), degrees.tolist(), errors_deg.tolist(), strict=True):
            chart.dot(at_hz, degree, colour, _tip(level), error_deg)
        if index < 3:
            delay = f", {level.latency_ms:.0f} ms" if level.latency_ms else ""
            chart.label(
                x[1], y[1] - (0.13 + 0.1 * index) * (y[1] - y[0]), f"{level.current_ua:.0f} µA{delay}", colour
            )
    return chart.svg
