"""The live view in a terminal. What matters most comes first, since a small one cuts off the end."""

import numpy as np

from edge.cli import output
from edge.cli.status import alarm_text, counts_text
from edge.report import run_words
from edge.report.fitting_words import fitting_headline
from edge.report.live_state import LiveMoment
from edge.report.live_words import PHASE_NAMES, check_summary, live_alerts
from protocol.results import Results

_BARS = "▁▂▃▄▅▆▇█"
_TRACE_CHARACTERS = 24  # what the other columns leave of 100


def screen_text(moment: LiveMoment, endpoint: str) -> str:
    """The whole screen."""
    results, status, fitting = run_words.as_shown(moment.findings.results), moment.status, moment.fitting
    has_ended = moment.phase == "ended"
    advice = [output.plain(f"CHECK: {each}") for each in (moment.check.body.advice if moment.check else [])]
    top = [heading_text(moment, endpoint)]
    if fitting and has_ended:  # the verdict on its last level is no result by itself
        top += [fitting_headline(fitting), f"For its results: evokd report {output.plain(fitting.fitting)}"]
        top += map(output.warning_line, fitting.warnings)
        results = Results()
    # After a run, the electrodes may be the next listener's, so their advice is kept apart from its results.
    top += [output.untested_line(results), *([] if has_ended else advice)]
    top += map(output.warning_line, results.warnings)
    parts = [
        "\n".join(filter(None, top)),
        output.conditions_text(results.conditions, with_outlook=moment.phase == "live"),
        "\n".join([_check_text(moment), *(advice if has_ended else [])]),
        counts_text(status) if status else "",
        output.estimates_text(results) if results.estimates else "",
    ]
    return "\n\n".join(filter(None, parts))


def heading_text(moment: LiveMoment, endpoint: str) -> str:
    """Any alarm, why the run isn't live, and whose it is."""
    alerts = [str(each) for each in live_alerts(moment)]
    if moment.phase in ("waiting", "daemon_silent"):
        alerts[0] = silence_text(endpoint)
    lines = [alarm_text(moment.status) if moment.status else ""]
    lines += [output.plain(f"NOT LIVE: {each}") for each in alerts]
    state = "running" if moment.phase == "live" else PHASE_NAMES[moment.phase].lower()
    lines.append(output.plain(moment.findings.title) + f" ({state})" * bool(moment.findings.run))
    return "\n".join(filter(None, lines))


def silence_text(endpoint: str) -> str:
    """For a daemon that isn't being heard."""
    return f"nothing heard from {endpoint}; check that `evokd serve` is running there"


def _check_text(moment: LiveMoment) -> str:
    check = moment.check
    if check is None:
        return "Checking the electrodes." if moment.has_samples else run_words.NO_SAMPLES
    body = check.body
    ordered = ((column, body.channels[column]) for column in run_words.columns_by_urgency(body))
    used = [(column, channel) for column, channel in ordered if channel.used]
    shown = used[: max(run_words.LISTED_CHANNELS, sum(bool(channel.fault) for _, channel in used))]
    rows = [
        [
            run_words.channel_name(channel, body),
            run_words.channel_state(channel, body),
            output.number(channel.noise_uv, 1),
            output.number(channel.hum_uv, 0),
            output.number(None if channel.offset_uv is None else channel.offset_uv / 1000, 1),
            "-" if channel.rejected_share is None else f"{channel.rejected_share:.0%}",
            _bars(check.arrays["trace_uv"][:, column]),
        ]
        for column, channel in shown
    ]
    headings = ["channel", "state", ">noise µV", ">hum µV", ">offset mV", ">rejected", "last second"]
    more = [f"and {len(used) - len(shown)} more with no fault"] * (len(used) > len(shown))
    return "\n".join([check_summary(moment, body), output.table(headings, rows), *more])


def _bars(trace_uv: np.typing.NDArray[np.float32]) -> str:
    """`trace_uv` is (points,)."""
    taken_uv = trace_uv[np.linspace(0, len(trace_uv) - 1, _TRACE_CHARACTERS).astype(int)]
    heights = np.clip((taken_uv / run_words.TRACE_UV + 1) / 2 * len(_BARS), 0, len(_BARS) - 1)
    return "".join(_BARS[height] for height in heights.astype(int))
