"""A cortical result on all its channels: a butterfly plot, the field power over time, and scalp maps."""

from xml.etree.ElementTree import Element

import numpy as np

from edge.findings import Findings
from edge.report.chart import GREY, INK, span
from edge.report.markup import badge, el, section
from edge.report.run_plots import waveform_chart
from edge.report.scalp_map import BLUE_TO_RED, GREYS, colour_scale, scalp_map
from edge.topography.field import ScalpField, scalp_fields
from protocol.plan.measures import NEEDS
from protocol.results import Condition, Estimate, Results
from protocol.results.warning_text import listed

_FEWEST_FOR_MAP = 8  # with fewer electrodes, nearly all of a map would be guessed
_SMALLEST_LIMIT_UV = 0.01  # so that a flat waveform still has a colour scale

_CAPTION = (
    "Every good channel against the mean of them all, with the polarity as recorded. The field power is their "
    "standard deviation, so noise and artifact raise it too. A map shows the head from above with the nose up, and "
    "its dots are the electrodes. Only a detected response is mapped in colour."
)


def scalp_section(findings: Findings, results: Results) -> Element | None:
    """`results` are the findings' own, as they are shown."""
    fields = scalp_fields(findings.pictures, findings.positions_m)
    figures = [_figure(field, results) for field in fields]
    return section("Across the scalp", _CAPTION, *figures) if figures else None


def _figure(field: ScalpField, results: Results) -> Element:
    body = field.waveform
    conditions = (each for each in results.conditions if each.measure == body.measure)
    condition = next((each for each in conditions if body.segment in each.segments), None)
    estimates = [
        each
        for each in results.estimates
        if (each.segment, each.measure) == (body.segment, body.measure) and each.channel in field.channels
    ]
    is_detected = condition is not None and condition.detected
    moments_ms, chosen_by = _moments_ms(field, estimates if is_detected else [])
    butterfly = waveform_chart(body, field.times_ms, "µV", span(field.values_uv, margin=0.15))
    for trace_uv in field.values_uv.T:
        butterfly.line(field.times_ms, trace_uv, INK if is_detected else GREY, "thin")
    _, top_uv = span([0], field.power_uv, margin=0.15)
    # The room under 0 is for the sound's bar.
    power = waveform_chart(body, field.times_ms, "Field power (µV)", (-top_uv / 9, top_uv))
    power.line(field.times_ms, field.power_uv, INK if is_detected else GREY)
    notes, maps = [_channels_note(field)], None
    if len(field.positions_m) >= _FEWEST_FOR_MAP:
        maps = _maps(field, moments_ms, is_detected)
        for name, at_ms in moments_ms.items():
            at_uv = float(np.interp(at_ms, field.times_ms, field.power_uv))
            power.dot(at_ms, at_uv, INK if is_detected else GREY, f"{at_ms:.0f} ms", filled=is_detected)
            power.label(at_ms, at_uv, name)
        notes.append(chosen_by)
    else:
        notes.append(f"A map needs {_FEWEST_FOR_MAP} good channels whose places are known.")
    return el(
        "figure.scalp",
        el(
            "figcaption",
            f"{body.segment} · {NEEDS[body.measure].title} ",
            badge(condition) if condition else None,
        ),
        el("p.note.caution", _caution(condition, estimates)),
        el("div", butterfly.svg, power.svg, maps),
        el("p.note", " ".join(notes)),
    )


def _moments_ms(field: ScalpField, estimates: list[Estimate]) -> tuple[dict[str, float], str]:
    """The times to map, by the names of their peaks, and a sentence that says how they were chosen.

    One channel gives all the times, because a wave turns over across the scalp, and is then picked elsewhere.
    """
    if with_peaks := [each for each in estimates if each.peaks and each.noise_uv]:
        clearest = max(
            with_peaks, key=lambda each: (each.detected, (each.amplitude_uv or 0) / (each.noise_uv or 1))
        )
        latencies_ms = {name: peak.latency_ms for name, peak in (clearest.peaks or {}).items()}
        return latencies_ms, f"The maps are at the peaks of {clearest.channel}, the clearest channel."
    largest = int(np.argmax(np.where(field.times_ms >= 0, field.power_uv, -1)))
    return {"": float(field.times_ms[largest])}, "The map is at the largest field power."


def _maps(field: ScalpField, moments_ms: dict[str, float], is_detected: bool) -> Element:
    """They share one colour scale."""
    times_ms = list(moments_ms.values())
    mapped_uv = np.array([np.interp(times_ms, field.times_ms, trace) for trace in field.values_uv.T]).T
    limit_uv = float(f"{max(np.abs(mapped_uv).max(), _SMALLEST_LIMIT_UV):.2g}")
    palette = BLUE_TO_RED if is_detected else GREYS
    heads = (
        scalp_map(dict(field.positions_m), values_uv, limit_uv, palette, f"{name} {at_ms:.0f} ms".strip())
        for (name, at_ms), values_uv in zip(moments_ms.items(), mapped_uv, strict=True)
    )
    return el("div.maps", el("div", *heads), colour_scale(limit_uv, palette))


def _caution(condition: Condition | None, estimates: list[Estimate]) -> str:
    """What must be read before the plots."""
    if condition is None or not condition.detected:
        return "No response is detected here. What follows may be only noise or artifact."
    doubtful = [each.channel for each in estimates if each.significant and not each.detected]
    if doubtful:
        return f"The signal on {listed(doubtful)} isn't shown to be neural, so artifact may remain there."
    return ""


def _channels_note(field: ScalpField) -> str:
    bad = field.waveform.bad_channels or []
    unplaced = [name for name in field.waveform.channels if name not in (*field.channels, *bad)]
    note = f"{len(field.channels)} channels, {field.waveform.epochs} epochs."
    note += f" Left out as bad: {listed(bad)}." if bad else ""
    return note + (f" Left out with no known place: {listed(unplaced)}." if unplaced else "")
