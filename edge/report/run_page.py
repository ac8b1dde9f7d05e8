"""The page for one run."""

from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element

from edge.findings import Findings
from edge.report import run_plots
from edge.report.alerts import Alert, warning_alerts
from edge.report.chart import COLOURS, legend
from edge.report.markup import (
    Child,
    badge,
    banners,
    el,
    facts,
    figure,
    folded,
    gallery,
    heading,
    section,
    table,
    warnings,
)
from edge.report.run_plots import Colours, measure_name
from edge.report.run_words import POOLED, as_shown, headline, outlook_text
from edge.report.scalp_section import scalp_section
from protocol.plan import channel_key
from protocol.plan.measures import NEEDS
from protocol.results import Condition, Estimate, Peak, Results

# The plan is shown without its sounds' envelopes, which would take a line for every 2 ms.
_ENVELOPES = {"trial": {"__all__": {"segment": {"__all__": {"sound_envelope"}}}}}


class LiveParts(NamedTuple):
    """What only the live page has."""

    kind: str
    """The word above the title, such as Live or Ended."""
    alerts: list[Alert]
    advice: Element | None
    signal_check: Element | None
    with_outlook: bool
    """A time left is shown only while the run is making progress."""


def run_main(findings: Findings, live: LiveParts | None = None) -> Element:
    """The page's content. Whatever puts it in doubt comes first, and then the verdicts."""
    time_label = "Time watched (s)" if live else "Time (s)"
    results, pictures, plan = as_shown(findings.results), findings.pictures, findings.plan
    alerts = [*(live.alerts if live else []), *warning_alerts(results.warnings)]
    if findings.is_running:
        alerts.append(Alert("This run was still going.", "These aren't its final results.", is_fault=False))
    roles = _roles(findings)
    colours = _colours(results, roles)
    key = legend([(name + roles.get(channel_key(name), ""), colour) for name, colour in colours.items()])
    galleries = [
        (
            "Amplitude and noise over time",
            "Solid: the running amplitude. Dashed: its residual noise. A dot marks the moment of detection.",
            run_plots.over_time(findings.history, colours, time_label),
        ),
        (
            "Phase against frequency",
            "A neural response lags more as the frequency rises; artifact has almost no delay, so its phase "
            "stays level. Bars are one standard error, and hollow points are not significant.",
            run_plots.phase_slopes(results, colours),
        ),
        (
            "Waveforms",
            "Averages after the artifact is removed. Peaks are hollow where the estimate is not detected. "
            "Any shaded time before 0 is the baseline.",
            run_plots.waveforms(pictures, results, colours),
        ),
        (
            "Growth with current",
            "Bars are the residual noise. Hollow points are not detected.",
            run_plots.growth(plan, results, colours) if plan else iter(()),
        ),
        (
            "The artifact after each pulse",
            "Above: the average pulse and, dashed, the fit that is subtracted. Below: what remains, response "
            "included. The shaded part is blanked, and the pulse itself runs off the scale.",
            run_plots.templates(pictures, colours),
        ),
        (
            "Length of interpolation",
            "Estimates under plain interpolation, with noise dashed. They level off as the artifact goes.",
            run_plots.sweeps(results, colours),
        ),
    ]
    settings = plan.model_dump_json(indent=2, exclude_defaults=True, exclude=_ENVELOPES) if plan else None
    return el(
        "main",
        banners(alerts),
        heading(live.kind if live else "Report", findings.title, headline(results)),
        live.advice if live else None,
        _conditions(results.conditions, with_outlook=live is not None and live.with_outlook),
        warnings(results.warnings),
        facts([*findings.facts, *_counts(findings), ("Analysed by", str(results.made_by()))]),
        live.signal_check if live else None,
        gallery(
            "Evidence over time",
            "Above the dashed boundary a condition is significant. A response's evidence climbs, and that of noise "
            "stays low. A dot marks the moment of detection.",
            run_plots.evidence(findings.history, time_label),
        ),
        scalp_section(findings, results),
        _flags(results, colours),
        *(gallery(title, caption, cards, key) for title, caption, cards in galleries),
        *_further_tables(results),
        folded("The plan", el("pre", settings), "plan") if settings else None,
    )


def _roles(findings: Findings) -> dict[str, str]:
    montage = findings.plan.montage if findings.plan else None
    named = ((montage.ipsi, " (implant's side)"), (montage.contra, " (opposite side)")) if montage else ()
    if findings.plan and (implants := findings.plan.implants):
        named = (implants.left.mastoid, " (left implant)"), (implants.right.mastoid, " (right implant)")
    return {channel_key(name): role for name, role in named if name}


def _colours(results: Results, roles: dict[str, str]) -> Colours:
    """The mastoids first, and then the channels with the most detections."""
    detections = dict.fromkeys((each.channel for each in results.estimates), 0)
    for each in results.estimates:
        detections[each.channel] += each.detected
    sides = [name for key in roles for name in detections if channel_key(name) == key]
    others = [name for name in detections if name not in sides]
    best = sorted(others, key=lambda name: -detections[name])[: len(COLOURS) - len(sides)]
    return dict(zip([*sides, *(name for name in others if name in best)], COLOURS, strict=False))


def _counts(findings: Findings) -> Iterator[tuple[str, str]]:
    if progress := findings.progress:
        yield "Epochs", f"{progress.epochs:,}"
        for name, count in (
            ("Spoiled", progress.spoiled_epochs),
            ("Pulses", progress.pulses),
            ("Gaps", progress.gaps),
        ):
            if count:
                yield name, f"{count:,}"
        if progress.clock_offset_ppm is not None:
            yield "Clock offset", f"{figure(progress.clock_offset_ppm, 1)} ppm"
    if findings.plan and findings.plan.montage.reference_label:
        yield "Reference", findings.plan.montage.reference_label
    if methods := dict.fromkeys(each.method for each in findings.results.estimates):
        yield "Artifact method", ", ".join(methods)


def _conditions(conditions: list[Condition], with_outlook: bool) -> Element | None:
    rows: list[list[Child]] = [
        [
            ", ".join(each.segments),
            badge(each),
            NEEDS[each.measure].title,
            *[el("strong.outlook", outlook_text(each))] * with_outlook,
            *map(figure, (each.amplitude_uv, each.noise_uv, each.ruled_out_uv)),
            figure(each.latency_ms, 1),
            el("span.reason", each.reason),
        ]
        for each in conditions
    ]
    headings = [
        "Segments",
        "Verdict",
        "Measure",
        *["Time left"] * with_outlook,
        ">Amplitude µV",
        ">Noise µV",
        ">At most µV",
        ">Latency ms",
        "Why",
    ]
    return section("Conditions", POOLED, table(headings, rows)) if rows else None


def _peaks(peaks: dict[str, Peak] | None) -> str:
    return ", ".join(f"{name} at {peak.latency_ms:.3g} ms" for name, peak in (peaks or {}).items())


def _flag_table(estimates: list[Estimate]) -> Element:
    rows: Iterator[list[Child]] = (
        [
            each.segment,
            measure_name(each),
            each.channel,
            badge(each),
            str(each.epochs),
            figure(each.amplitude_uv),
            figure(each.noise_uv),
            figure(each.ruled_out_uv),
            el("span.reason", each.reason, el("br") if each.peaks else None, _peaks(each.peaks)),
        ]
        for each in estimates
    )
    numbers = [">Epochs", ">Amplitude µV", ">Noise µV", ">At most µV"]
    return table(["Segment", "Measure", "Channel", "Flag", *numbers, "Why"], rows)


def _flags(results: Results, colours: Colours) -> Element | None:
    if not results.estimates:
        return None
    rest = [each for each in results.estimates if each.channel not in colours]
    summary = f"Other channels: {sum(each.detected for each in rest)} of {len(rest)} estimates detected"
    return section(
        "Flags",
        "Each channel by itself, without pooling. Artifact is locked to the stimulus too, so only Detected "
        "means a response: significant, with evidence that artifact can't imitate. “At most” is the largest "
        "response that the data allow.",
        _flag_table([each for each in results.estimates if each.channel in colours]),
        folded(summary, _flag_table(rest), "other-channels") if rest else None,
    )


def _further_tables(results: Results) -> Iterator[Element]:
    powers = [
        [
            each.segment,
            NEEDS[each.measure].title,
            figure(each.field_power_uv),
            figure(each.adaptation_index_db, 1),
        ]
        for each in results.field_powers
    ]
    differences = [
        [
            each.segment,
            each.shorter_segment,
            each.channel,
            figure(each.noise_uv),
            _peaks(each.peaks) or "none",
        ]
        for each in results.burst_differences
    ]
    components = [
        [
            ", ".join(each.segments),
            figure(each.locked_power_ratio, 0),
            ", ".join(
                f"{name} {figure(weight, 2)}"
                for name, weight in sorted(each.pattern.items(), key=lambda item: -abs(item[1]))[:6]
            ),
        ]
        for each in results.components
    ]
    for title, headings, rows in (
        ("Global field power", ["Segment", "Measure", ">µV", ">Adaptation index dB"], powers),
        ("What added pulses contribute", ["Burst", "Less", "Channel", ">Noise µV", "Waves"], differences),
        ("Components removed by DSS", ["Segments", ">Locked power ÷ noise", "Largest weights"], components),
    ):
        if rows:
            yield section(title, "", table(headings, rows))
