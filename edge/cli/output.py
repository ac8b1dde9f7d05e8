"""How commands print: results on stdout, progress on stderr, and users' text as plain text."""

import json
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pydantic import BaseModel

from edge.report.alerts import LEADING_WARNINGS
from edge.report.run_words import POOLED, as_shown, headline, is_tested, outlook_text, why_not_significant
from protocol.plan.measures import label
from protocol.results import Condition, Estimate, Notice, Results
from protocol.results.warning_text import listed

_LOG_PROGRESS_EVERY_S = 5.0  # where there is no terminal to redraw
_LINE_CHARACTERS = 100  # as wide as the tables


def plain(text: str) -> str:
    """`text` with anything that a terminal would act on escaped."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def print_json(document: BaseModel | dict[str, Any]) -> None:
    """Print the one document that `--json` promises."""
    fields = document.model_dump(mode="json") if isinstance(document, BaseModel) else document
    print(json.dumps(fields, indent=2, allow_nan=False))


def note(message: str) -> None:
    """Tell the user something that isn't the result."""
    print(plain(message), file=sys.stderr, flush=True)


def number(value: float | None, digits: int = 3) -> str:
    """A table cell. What isn't known is a dash."""
    return "-" if value is None else f"{value:z.{digits}f}"


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Columns that are never cut or wrapped. A heading that starts with `>` aligns its column right."""
    lines = [[heading.lstrip(">") for heading in headings], *([plain(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if heading.startswith(">") else cell.ljust(width)
            for cell, width, heading in zip(line, widths, headings, strict=True)
        ).rstrip()
        for line in lines
    )


def verdict(judged: Estimate | Condition) -> str:
    """The flags in a word or two."""
    if judged.detected:
        return "DETECTED"
    return f"significant, {judged.origin}" if judged.significant else why_not_significant(judged)


def conditions_text(conditions: Sequence[Condition], with_outlook: bool = False) -> str:
    """One line for each stimulus; nothing for a run that was stored without them."""
    headings = ["condition", "measure", "verdict", ">µV", ">noise µV", ">at most µV", ">ms"]
    rows = [
        [
            listed(each.segments, most=5),
            each.measure,
            verdict(each),
            *map(number, (each.amplitude_uv, each.noise_uv, each.ruled_out_uv)),
            number(each.latency_ms, 1),
        ]
        for each in conditions
    ]
    if with_outlook:  # in place of the last three, so that a line fits in 100 columns
        headings[4:] = [">evidence", "time left"]
        for row, each in zip(rows, conditions, strict=True):
            row[4:] = ["-" if each.evidence is None else f"{each.evidence:.0%}", outlook_text(each)]
    return table(headings, rows) if rows else ""


def _estimate_row(estimate: Estimate) -> list[str]:
    return [
        estimate.segment,
        label(estimate.measure, estimate.harmonic),
        estimate.channel,
        str(estimate.epochs),
        number(estimate.frequency_hz, 1),
        number(estimate.amplitude_uv),
        number(estimate.phase_deg, 0),
        number(estimate.noise_uv),
        "-" if estimate.p_value is None else f"{estimate.p_value:.2g}",
        verdict(estimate),
        ", ".join(f"{name} {peak.latency_ms:.1f} ms" for name, peak in (estimate.peaks or {}).items()),
    ]


def results_text(results: Results) -> str:
    """Conditions, estimates and warnings, for a person to read. What puts them in doubt comes first."""
    results = as_shown(results)
    first = [warning_line(each) for each in results.warnings if each.code in LEADING_WARNINGS]
    parts = (
        "\n".join(filter(None, [*first, untested_line(results)])),
        conditions_text(results.conditions),
        estimates_text(results),
        "\n".join(warning_line(each) for each in results.warnings if each.code not in LEADING_WARNINGS),
    )
    return "\n\n".join(filter(None, parts))


def untested_line(results: Results) -> str:
    """The headline, if anything hasn't been tested. Otherwise the table of verdicts speaks for itself."""
    judged: Sequence[Estimate | Condition] = results.conditions or results.estimates
    return "" if all(map(is_tested, judged)) else headline(results)


def estimates_text(results: Results) -> str:
    """The estimates, the group delays, and why a flag may differ from its condition's."""
    headings = [
        "segment",
        "measure",
        "channel",
        ">epochs",
        ">Hz",
        ">µV",
        ">phase°",
        ">noise µV",
        ">p",
        "flag",
    ]
    headings.append("peaks" if any(estimate.peaks for estimate in results.estimates) else "")
    parts = [table(headings, map(_estimate_row, results.estimates)) if results.estimates else "No estimates."]
    parts.append(
        "\n".join(
            plain(
                f"Group delay of {delay.measure} at {delay.channel}: {delay.latency_ms:.1f} ms "
                f"({delay.interval_ms[0]:.1f} to {delay.interval_ms[1]:.1f})"
            )
            for delay in results.group_delays
        )
    )
    verdicts = {(name, each.measure): each.detected for each in results.conditions for name in each.segments}
    if any(
        verdicts.get((each.segment, each.measure), each.detected) != each.detected
        for each in results.estimates
    ):
        parts.append(textwrap.fill(POOLED, _LINE_CHARACTERS))
    return "\n\n".join(filter(None, parts))


def run_name(run_id: str, label: str) -> str:
    """Goes above a run's results, to say whose they are."""
    return plain(f"{label} (run {run_id})" if label else f"Run {run_id}")


def warning_line(warning: Notice) -> str:
    """A warning, as every command prints it."""
    return plain(f"Warning ({warning.code}): {warning.message}")


def print_results(results: Results, as_json: bool) -> None:
    """Print a run's results as JSON or as text."""
    if as_json:
        print_json(results)
    else:
        print(results_text(results))


@contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Show progress on stderr: a bar on a terminal, otherwise a line every few seconds.

    Yields a function that takes how much of `total` is done.
    """
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(plain(label)), total=total)
            yield lambda done: bar.update(task, completed=done)
        return
    due_s = time.monotonic() + _LOG_PROGRESS_EVERY_S

    def log(done: float) -> None:
        nonlocal due_s
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + _LOG_PROGRESS_EVERY_S
            # Work may run past its total, as a simulation does to the end of its last trial.
            note(f"{label}: {min(done / total, 1):.0%}" if total else f"{label}: {done:,.0f}")

    yield log
