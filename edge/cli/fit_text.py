"""A fitting in the terminal: its progress, and its result."""

import math
import textwrap
from collections.abc import Callable

from edge.cli import output
from edge.report.fitting_words import NO_T_LEVEL, stimulus_text
from protocol.stimulation.fitting import ElectrodeFit, FitResult


def narrator() -> Callable[[FitResult], None]:
    """Says each new level, and how long the fitting may still take."""
    said, said_it_is_unstored = "", False

    def show(result: FitResult) -> None:
        nonlocal said, said_it_is_unstored
        for notice in result.warnings:
            if notice.code == "storage_failed" and not said_it_is_unstored:
                said_it_is_unstored = True
                output.note(output.warning_line(notice))
        if result.activity != said:
            said = result.activity
            found = sum(fit.outcome == "threshold" for fit in result.electrodes)
            minutes = math.ceil((result.time_left_s or 0) / 60)
            output.note(f"[{found} of {result.planned} thresholds, at most {minutes} min left] {said}")

    return show


def result_text(result: FitResult, with_truth: bool) -> str:
    """`with_truth` adds a simulated listener's thresholds."""
    headings = [">electrode", ">pulses", ">threshold µA", *([">true µA"] if with_truth else [])]
    headings += [">95% interval", ">device", ">detected at", ">ceiling", ">time s", ""]
    lines = [
        f"Electrode {each.electrode}: {each.db_per_doubling:.2f} dB per doubling of the pulses in a burst "
        f"({each.interval_db[0]:.2f} to {each.interval_db[1]:.2f})"
        for each in result.burst_slopes
    ]
    if spread := result.variation:
        lines.append(
            f"eASSR across {len(spread.electrodes)} electrodes: mean {spread.mean_uv:.3f} µV, "
            f"standard deviation {spread.sd_uv:.3f} µV ({spread.coefficient_of_variation:.0%})"
        )
    if any(fit.threshold_ua for fit in result.electrodes):
        lines += [f"Stimulus: {stimulus_text(result)}.", *textwrap.wrap(NO_T_LEVEL, 100)]
    lines += map(output.warning_line, result.warnings)
    if result.state != "finished":
        lines.append(f"Stopped early: {result.activity}")
        if not with_truth:  # a demo can't be resumed
            lines.append(
                f"To go on, add --resume {result.fitting}. If a level was too loud, lower its ceiling first."
            )
    table = output.table(headings, (_row(fit, with_truth) for fit in result.electrodes))
    whose = output.plain(f"Listener {result.listener}, fitting {result.fitting}, by {result.made_by()}")
    return "\n\n".join(filter(None, [whose, table, "\n".join(map(output.plain, lines))]))


def _row(fit: ElectrodeFit, with_truth: bool) -> list[str]:
    return [
        str(fit.electrode),
        str(fit.burst_pulses),
        output.number(fit.threshold_ua, 0),
        *([output.number(fit.true_threshold_ua, 0)] if with_truth else []),
        "{:.0f}-{:.0f}".format(*fit.interval_ua) if fit.interval_ua else "-",
        fit.threshold_level or "-",
        output.number(fit.lowest_detected_ua, 0),
        output.number(fit.ceiling_ua, 0),
        output.number(fit.stimulation_s, 0),
        fit.reason,
    ]
