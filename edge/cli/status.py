"""`evokd status`: the daemon's state and counts."""

import argparse
from collections.abc import Sequence
from contextlib import suppress

from edge.cli import options, output
from protocol.provenance import Provenance
from protocol.results import Notice
from protocol.wire.client import Client, Refused
from protocol.wire.messages import ServiceTime, Status


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """How to reach the daemon, and what to print."""
    parser.add_argument("--results", action="store_true", help="print the run's results so far instead")
    options.add_json(parser)
    options.add_connection(parser, "control")


def run(args: argparse.Namespace) -> int:
    """Ask once."""
    with Client(args.control, keys=options.keys(args), timeout_s=1.0) as client:
        if args.results:
            results = client.snapshot()
            if not args.json:
                _print_heading(client.status())
            output.print_results(results, args.json)
        elif args.json:
            output.print_json(client.request("status"))
        else:
            status, warnings = client.status(), []
            with suppress(Refused):  # without a run there is no snapshot
                warnings = client.snapshot().warnings
            print(status_text(status, warnings))
    return 0


def _print_heading(status: Status) -> None:
    """Results alone don't say whose they are, or that they have stopped growing."""
    for warning in status.warnings:
        if warning.code == "source_silent":
            print(output.warning_line(warning))
    print(output.run_name(status.last_run or status.run or "unknown", status.label), end="\n\n")


def status_text(status: Status, warnings: Sequence[Notice]) -> str:
    """The status, for a person to read."""
    parts = alarm_text(status), counts_text(status), "\n".join(map(output.warning_line, warnings))
    return "\n\n".join(filter(None, parts))


def alarm_text(status: Status) -> str:
    """Empty unless a stimulator may still be playing."""
    alarm = status.stimulator and status.stimulator.alarm
    return f"ALARM: {output.plain(alarm)}" if alarm else ""


def counts_text(status: Status) -> str:
    """The state, and what has come in."""
    state = f"run {status.run}" if status.run else "idle"
    state += ", recording" * status.recording + ", OVERLOADED" * status.overloaded
    source = "none yet"
    if stream := status.stream:
        source = f"{stream.id}: {len(stream.channels)} channels at {stream.sample_rate_hz:,g} Hz"
        source += f", silent for {stream.silent_s:.0f} s" if stream.silent_s >= 1 else ""
    rows = [
        ["stream", source],
        [
            "samples",
            f"{status.samples:,} taken, {status.lost_samples:,} lost in {status.gaps:,} gaps, "
            f"{status.dropped_blocks:,} blocks dropped",
        ],
    ]
    if progress := status.progress:
        counts = (
            f"{progress.triggers:,} triggers, {progress.pulses:,} pulses, {progress.epochs:,} epochs, "
            f"{progress.spoiled_epochs:,} spoiled"
        )
        if progress.clock_offset_ppm is not None:
            counts += f", clock offset {progress.clock_offset_ppm:+z.1f} ppm"
        rows += [
            ["this run" if status.run else "last run", counts],
            ["per block", _times(status.run_service_time)],
        ]
    if status.stimulator and status.stimulator.state != "passive":
        rows.append(
            ["stimulator", ": ".join(filter(None, (status.stimulator.state, status.stimulator.reason)))]
        )
    for run in status.interrupted_runs:
        name = f"run {run.run}" + (f" ({run.label})" if run.label else "") + ", damaged" * run.damaged
        rows.append(["cut short", f"{name}, after {run.duration_s:.1f} s of signal; see `evokd runs show`"])
    rows += [
        [
            "daemon",
            f"{Provenance(status.version, status.commit)}, up {status.uptime_s:,.0f} s, {status.memory_mb:.0f} MB",
        ],
        ["runs in", status.state_dir],
    ]
    return output.table(["state", output.plain(state)], rows)


def _times(times: ServiceTime) -> str:
    figures = {
        "median": times.median_us,
        "p99": times.p99_us,
        "p99.9": times.p999_us,
        "worst": times.worst_us,
    }
    return ", ".join(f"{name} {output.number(value, 0)} µs" for name, value in figures.items())
