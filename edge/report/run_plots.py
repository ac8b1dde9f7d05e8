"""The plots of a run. Each function gives its cards; `colours` holds the channels that are drawn."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from edge.report.chart import COLOURS, GREY, INK, Chart, Range, span
from edge.report.markup import card, el, figure
from edge.storage.history import HistoryPoint
from edge.topography.field import is_cortical
from protocol.plan import Plan
from protocol.plan.measures import NEEDS
from protocol.results import Condition, Estimate, Results, SweepPoint
from protocol.results.events import Template, Waveform, WithArrays
from protocol.results.warning_text import listed

Colours = dict[str, str]

_MOST_EVIDENCE = 5.0  # that is drawn, so that the boundary stays in view


def measure_name(item: Estimate | SweepPoint) -> str:
    needs = NEEDS[item.measure]
    return needs.title + (f" harmonic {item.harmonic}" if len(needs.harmonics) > 1 else "")


def _when(time_s: float, history: Sequence[HistoryPoint]) -> str:
    """A page that is opened late never saw the moment of detection."""
    return "before this plot begins" if time_s == history[0].time_s else f"at {time_s:.0f} s"


def evidence(history: Sequence[HistoryPoint], time_label: str) -> Iterator[Element]:
    courses: dict[str, list[tuple[float, Condition]]] = defaultdict(list)
    # An eASSR's condition grows as its frequencies are first played, so its plot is named as it ended.
    titles: dict[tuple[str, str], str] = {}
    for moment in reversed(history):
        for each in moment.conditions:
            for segment in each.segments:
                titles.setdefault(
                    (segment, each.measure), f"{listed(each.segments, 3)} · {NEEDS[each.measure].title}"
                )
            if each.evidence is not None:
                courses[titles[each.segments[0], each.measure]].insert(0, (moment.time_s, each))
    for title, course in courses.items():
        shares = [each.evidence or 0.0 for _, each in course]
        x, top = span([0, history[-1].time_s], margin=0), min(1.1 * max(1.2, *shares), _MOST_EVIDENCE)
        chart = Chart(time_label, x, "Evidence ÷ boundary", (0, top))
        chart.line(x, [1, 1], INK, "dashed")
        chart.line([time_s for time_s, _ in course], shares, COLOURS[1])
        note = "Not detected"
        if first := next((point for point in course if point[1].detected), None):
            note = f"Detected {_when(first[0], history)}" + (
                "" if course[-1][1].detected else ", later withdrawn"
            )
            chart.dot(first[0], first[1].evidence or 0.0, COLOURS[1], note, filled=course[-1][1].detected)
        yield card(title, chart.svg, notes=[note])


def over_time(history: Sequence[HistoryPoint], colours: Colours, time_label: str) -> Iterator[Element]:
    courses: dict[str, dict[str, list[tuple[float, Estimate]]]] = defaultdict(lambda: defaultdict(list))
    # The last moment has every estimate, so starting there keeps the plan's order.
    for moment in reversed(history):
        for each in moment.estimates:
            if each.channel in colours and each.noise_uv is not None:
                courses[f"{each.segment} · {measure_name(each)}"][each.channel].insert(
                    0, (moment.time_s, each)
                )
    for title, by_channel in courses.items():
        # The first few epochs are so noisy that they would flatten the rest.
        settled = [each for course in by_channel.values() for _, each in course[len(course) // 6 :]]
        top = span(
            [0], [each.amplitude_uv or 0 for each in settled], [each.noise_uv or 0 for each in settled]
        )
        chart = Chart(time_label, span([0, history[-1].time_s], margin=0), "µV", (top[0], top[1] * 1.1))
        notes = []
        for channel, course in by_channel.items():
            times_s, colour = [time_s for time_s, _ in course], colours[channel]
            chart.line(times_s, np.array([each.noise_uv for _, each in course], float), colour, "dashed")
            chart.line(times_s, np.array([each.amplitude_uv for _, each in course], float), colour)
            if first := next((point for point in course if point[1].detected), None):
                text = f"{channel} detected {_when(first[0], history)}"
                text += "" if course[-1][1].detected else ", later withdrawn"
                height_uv = first[1].amplitude_uv or first[1].noise_uv or 0
                chart.dot(first[0], height_uv, colour, text, filled=course[-1][1].detected)
                notes.append(text)
        yield card(title, chart.svg, notes=notes or ["No channel is flagged by itself"])


def phase_line(
    hz: NDArray[np.float64], degrees: NDArray[np.float64], sizes_uv: NDArray[np.float64], latency_ms: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A group delay's line through the phases, and each phase in the turn nearest to it. All are (points,)."""
    line_deg = -360 * latency_ms / 1000 * (hz - hz.min())
    line_deg += np.angle(sizes_uv @ np.exp(1j * np.radians(degrees - line_deg)), deg=True)
    return line_deg, degrees + 360 * np.round((line_deg - degrees) / 360)


def phase_slopes(results: Results, colours: Colours) -> Iterator[Element]:
    for delay in results.group_delays:
        points = [
            each
            for each in results.estimates
            if (each.measure, each.channel) == (delay.measure, delay.channel)
            and each.segment in delay.segments
            and each.phase_deg is not None
        ]
        if delay.channel not in colours or not points:
            continue
        hz, degrees, sizes_uv = np.array(
            [(each.frequency_hz, each.phase_deg, each.amplitude_uv) for each in points], np.float64
        ).T
        line, phases = phase_line(hz, degrees, sizes_uv, delay.latency_ms)
        # On an axis fitted to it, an artifact's level phase would look like a slope.
        least = np.mean(line) + np.array([-60, 60])
        chart = Chart("Frequency (Hz)", span(hz), "Phase (°)", span(line, phases, least, margin=0.2))
        chart.line(hz, line, INK, "dashed")
        for each, at_hz, phase in zip(points, hz, phases, strict=True):
            # The noise is split between the phasor's two axes.
            error = math.degrees(math.atan2((each.noise_uv or 0) / math.sqrt(2), each.amplitude_uv or 0))
            tip = f"{each.segment}: {each.phase_deg:.0f}°"
            chart.dot(at_hz, phase, colours[delay.channel], tip, error, filled=each.significant)
        low, high = (figure(value, 1) for value in delay.interval_ms)
        note = f"Group delay {figure(delay.latency_ms, 1)} ms", f"95% interval {low} to {high} ms"
        yield card(f"{delay.channel} · {NEEDS[delay.measure].title}", chart.svg, notes=note)


def waveform_chart(body: Waveform, times_ms: NDArray[np.float64], y_label: str, y: Range) -> Chart:
    """Empty axes for a waveform's times, (points,). A cortical one's show its baseline, time 0 and its sound."""
    after = "the pulse" if NEEDS[body.measure].follows == "pulse" else "the segment's start"
    chart = Chart(f"Time after {after} (ms)", span(times_ms, margin=0), y_label, y)
    if is_cortical(body) and body.start_ms < 0:
        chart.shade(body.start_ms, 0)
        chart.rule(0, GREY)
    if is_cortical(body) and body.sound_s:
        chart.bar(0, 1000 * body.sound_s, f"sound, {1000 * body.sound_s:,.0f} ms")
    return chart


def waveforms(pictures: list[WithArrays], results: Results, colours: Colours) -> Iterator[Element]:
    for picture in pictures:
        body = picture.body
        if not isinstance(body, Waveform) or not colours.keys() & set(body.channels):
            continue
        values_uv = picture.arrays["values_uv"]
        traces = {name: values_uv[:, i] for i, name in enumerate(body.channels) if name in colours}
        times_ms = body.start_ms + body.step_ms * np.arange(len(values_uv))
        chart = waveform_chart(body, times_ms, "µV", span(*traces.values(), margin=0.25))
        for name, trace in traces.items():
            chart.line(times_ms, trace, colours[name])
        labelled = set()
        for each in results.estimates:
            if (each.segment, each.measure) != (body.segment, body.measure) or each.channel not in traces:
                continue
            for name, peak in (each.peaks or {}).items():
                trace = np.nan_to_num(traces[each.channel])
                value_uv = float(np.interp(peak.latency_ms, times_ms, trace))
                tip = f"{each.channel} {name}: {peak.amplitude_uv:.3f} µV at {peak.latency_ms:.2f} ms"
                chart.dot(peak.latency_ms, value_uv, colours[each.channel], tip, filled=each.detected)
                if name not in labelled:
                    chart.label(peak.latency_ms, value_uv, name, below=value_uv < float(np.median(trace)))
                    labelled.add(name)
        yield card(
            f"{body.segment} · {NEEDS[body.measure].title}", chart.svg, notes=[f"{body.epochs} epochs"]
        )


def templates(pictures: list[WithArrays], colours: Colours) -> Iterator[Element]:
    for picture in pictures:
        body = picture.body
        if not isinstance(body, Template) or not colours.keys() & set(body.channels):
            continue
        lags_ms, average_uv, fit_uv = (picture.arrays[name] for name in ("lags_ms", "average_uv", "fit_uv"))
        drawn = [i for i, name in enumerate(body.channels) if name in colours]
        starts_ms, stops_ms = np.array(body.window_ms).T
        in_use = (lags_ms[:, None] >= starts_ms) & (lags_ms[:, None] <= stops_ms)
        fit_uv = np.where(in_use, fit_uv, np.nan)
        left_uv = average_uv - fit_uv
        x, label = span(lags_ms, margin=0), "Time after the pulse (ms)"
        tails = span(np.where(in_use, average_uv, np.nan)[:, drawn], fit_uv[:, drawn], margin=0.3)
        upper = Chart("", x, "Average and fit (µV)", tails, 190)
        lower = Chart(label, x, "Remainder (µV)", span(left_uv[:, drawn]), 150)
        for chart in (upper, lower):
            chart.shade(x[0], starts_ms[drawn].min())
            chart.shade(stops_ms[drawn].max(), x[1])
        notes = []
        for i in drawn:
            colour = colours[body.channels[i]]
            upper.line(lags_ms, average_uv[:, i], colour, "broad")
            upper.line(lags_ms, fit_uv[:, i], INK, "dashed")
            lower.line(lags_ms, left_uv[:, i], colour)
            if decays := ", ".join(f"{value:.2g}" for value in body.decays_ms[i]):
                notes.append(f"{body.channels[i]} decays: {decays} ms")
        yield card(f"{body.segment} · {body.method}", el("div.joined", upper.svg, lower.svg), notes=notes)


def growth(plan: Plan, results: Results, colours: Colours) -> Iterator[Element]:
    """Amplitude against current, for segments that differ in nothing else."""
    segments = {segment.name: segment for segment in plan.segments}
    series: dict[tuple[str, str], list[tuple[float, Estimate]]] = defaultdict(list)
    for each in results.estimates:
        segment = segments.get(each.segment)
        if segment and segment.current_ua is not None and each.channel in colours:
            stimulus = segment.model_dump_json(exclude={"name", "current_ua", "measures"})
            series[stimulus, measure_name(each)].append((segment.current_ua, each))
    for (_, measure), every in series.items():
        points = sorted((p for p in every if p[1].amplitude_uv is not None), key=lambda point: point[0])
        if len({current_ua for current_ua, _ in points}) < 2:
            continue
        tops = [(each.amplitude_uv or 0) + (each.noise_uv or 0) for _, each in points]
        chart = Chart("Current (µA)", span([current_ua for current_ua, _ in points]), "µV", span([0], tops))
        for channel, colour in colours.items():
            own = [(ua, each.amplitude_uv or 0.0, each) for ua, each in points if each.channel == channel]
            chart.line([ua for ua, _, _ in own], [uv for _, uv, _ in own], colour, "dashed")
            for ua, uv, each in own:
                chart.dot(ua, uv, colour, each.segment, each.noise_uv or 0, filled=each.detected)
        yield card(f"{points[0][1].segment} to {points[-1][1].segment} · {measure}", chart.svg)


def sweeps(results: Results, colours: Colours) -> Iterator[Element]:
    series: dict[str, list[SweepPoint]] = defaultdict(list)
    for point in results.sweep:
        if point.channel in colours and point.harmonic == 1:
            series[f"{point.segment} · {measure_name(point)}"].append(point)
    for title, points in series.items():
        x, label = span([point.after_us / 1e3 for point in points]), "End of interpolation (ms)"
        latencies_ms = [point.latency_ms for point in points if point.latency_ms is not None]
        upper = Chart(
            "" if latencies_ms else label, x, "µV", span([0], [p.amplitude_uv for p in points]), 190
        )
        lower = Chart(label, x, "Latency (ms)", span([0], latencies_ms), 150)
        for channel, colour in colours.items():
            own = sorted((point for point in points if point.channel == channel), key=lambda p: p.after_us)
            ends_ms = [point.after_us / 1e3 for point in own]
            upper.line(ends_ms, [point.amplitude_uv for point in own], colour)
            upper.line(ends_ms, [point.noise_uv for point in own], colour, "dashed")
            lower.line(ends_ms, np.array([point.latency_ms for point in own], float), colour)
        yield card(title, el("div.joined", upper.svg, lower.svg if latencies_ms else None))
