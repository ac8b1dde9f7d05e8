"""The signal check on the live page."""

from xml.etree.ElementTree import Element

import numpy as np

from edge.report import run_words
from edge.report.chart import COLOURS, GREY, Chart, legend, span, sparkline
from edge.report.live_state import LiveMoment
from edge.report.live_words import check_summary
from edge.report.markup import Child, card, el, figure, folded, section, table
from edge.report.run_words import LISTED_CHANNELS, TRACE_UV
from protocol.results.signal_check import ChannelCheck, Checked

_LEAST_DENSITY = 1e-3  # µV/√Hz, under any amplifier's own noise


def advice_list(check: Checked | None) -> Element | None:
    """What to do about the faulty electrodes, if there are any."""
    advice = check.body.advice if check else []
    return el("ul.warnings.advice", *(el("li", each) for each in advice)) if advice else None


def check_section(moment: LiveMoment) -> Element:
    """The faulty channels come first."""
    check = moment.check
    if check is None:
        return section(
            "Signal check", "Checking the electrodes." if moment.has_samples else run_words.NO_SAMPLES
        )
    body = check.body
    columns = run_words.columns_by_urgency(body)
    listed = min(LISTED_CHANNELS, sum(each.used for each in body.channels)) or LISTED_CHANNELS
    shown, rest = columns[:listed], columns[listed:]
    against = f"against {body.reference}" if body.reference else "as recorded"
    channels = el(
        "div",
        _table(check, shown),
        folded(f"{len(rest)} more channels", _table(check, rest), "more-checks") if rest else None,
        el(
            "p.note",
            f"Traces are the last second, {against}, within ±{TRACE_UV:g} µV. Noise is each electrode's own.",
        ),
    )
    has_ended = moment.phase == "ended"
    return section(
        "Signal check, outside the run" if has_ended else "Signal check",
        check_summary(moment, body),
        advice_list(check) if has_ended else None,  # during a run, the advice is at the top of the page
        el("div.beside", channels, card(f"Spectrum, {against}", _spectrum(check, shown[: len(COLOURS)]))),
    )


def _table(check: Checked, columns: list[int]) -> Element:
    def row(channel: ChannelCheck, column: int) -> list[Child]:
        kind = ".bad" if channel.fault and channel.used else ""
        return [
            run_words.channel_name(channel, check.body),
            el(f"span.badge{kind}", run_words.channel_state(channel, check.body)),
            figure(channel.noise_uv, 1),
            figure(channel.hum_uv, 0),
            figure(None if channel.offset_uv is None else channel.offset_uv / 1000, 1),
            figure(None if channel.rejected_share is None else 100 * channel.rejected_share, 0),
            sparkline(check.arrays["trace_uv"][:, column], TRACE_UV, COLOURS[0] if kind else GREY),
        ]

    headings = ["Channel", "State", ">Noise µV", ">Hum µV", ">Offset mV", ">Rejected %", "Trace"]
    return table(headings, (row(check.body.channels[column], column) for column in columns))


def _spectrum(check: Checked, columns: list[int]) -> Element:
    densities = check.arrays["spectrum_uv_per_root_hz"][:, columns]
    levels_db = 20 * np.log10(np.maximum(densities, _LEAST_DENSITY))
    hz = check.body.spectrum_step_hz * np.arange(1, len(densities) + 1)
    chart = Chart("Frequency (Hz)", span([0], hz, margin=0), "dB re 1 µV/√Hz", span(levels_db))
    for own_db, colour in zip(levels_db.T, COLOURS, strict=False):
        chart.line(hz, own_db, colour)
    names = [check.body.channels[column].name for column in columns]
    return el("div.stacked", chart.svg, legend(list(zip(names, COLOURS, strict=False))))
