"""`evokd soak`: long checks of a daemon of its own, on loopback, with a simulated rig."""

import argparse
import tempfile
from pathlib import Path

from edge.cli import options, output
from edge.daemon.process import DaemonProcess
from protocol.errors import InputError

_SOAK_S = 7200.0  # a long session
_KILLED_RUN_S = 8.0  # past the first sync to disk
_LONGEST_S = 40_000.0  # inside the daemon's default limit on a run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """By default, two hours of 8 channels at 262,144 Hz, flat out."""
    parser.add_argument(
        "--duration-s",
        type=options.positive,
        help=f"of the signal ({_SOAK_S:g}; with --kills, the longest run: {_KILLED_RUN_S:g})",
    )
    parser.add_argument("--speed", type=options.positive, help="times real time (flat out; with --kills, 1)")
    parser.add_argument("--record", action="store_true", help="keep raw samples too: 425 MB a minute")
    parser.add_argument("--kills", type=int, metavar="N", help="instead, SIGKILL N recording runs at random")
    parser.add_argument("--channels", type=int, default=8, help="of the rig (%(default)s)")
    parser.add_argument("--rate-hz", type=options.positive, default=262_144.0, help="of the rig (262144)")
    parser.add_argument("--seed", type=int, default=0, help="of the rig and the random moments (%(default)s)")
    parser.add_argument(
        "--scratch-dir", type=Path, metavar="DIR", help="a folder on the disk to test; it is left as it was"
    )
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    """Exit 1 if anything was lost."""
    duration_s = args.duration_s or (_KILLED_RUN_S if args.kills else _SOAK_S)
    for wrong, demand in (
        (args.kills is not None and args.kills < 1, "--kills must be 1 or more"),
        (args.seed < 0, "--seed must be 0 or more"),
        (args.channels < 3, "--channels must be 3 or more"),
        (not 8192 <= args.rate_hz <= 262_144, "--rate-hz must be from 8192 to 262144"),
        (duration_s > _LONGEST_S, f"--duration-s must be {_LONGEST_S:g} or less"),
    ):
        if wrong:
            raise InputError(demand)
    from edge.studies.soak.kills import KillsOutcome, kill_repeatedly
    from edge.studies.soak.rig import rig
    from edge.studies.soak.strain import StrainOutcome, strain

    amplifier = rig(duration_s, args.channels, args.rate_hz, args.seed)
    outcome: KillsOutcome | StrainOutcome
    with tempfile.TemporaryDirectory(prefix="evokd-soak-", dir=args.scratch_dir) as scratch:
        if args.kills:
            with output.progress("Killing", args.kills) as done:
                outcome = kill_repeatedly(Path(scratch), amplifier, args.kills, args.speed or 1.0, done)
        else:
            with (
                DaemonProcess(Path(scratch)) as daemon,
                output.progress("Soaking", amplifier.samples) as done,
            ):
                outcome = strain(daemon, amplifier, args.speed, args.record, done)
    figures, failures = outcome.model_dump(), outcome.failures()
    if args.json:
        output.print_json({"passed": not failures, "failures": failures, **figures})
    else:
        print(output.table(["figure", "value"], ([name, _cell(value)] for name, value in figures.items())))
        print(f"\nFAILED: {'; '.join(failures)}." if failures else "\nPassed.")
    return 1 if failures else 0


def _cell(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_cell(each)}" for name, each in value.items())
    if isinstance(value, list):
        return ", ".join(value) or "none"
    if isinstance(value, float):
        return f"{value:,.1f}" if abs(value) >= 10 else f"{value:.3f}"
    return "-" if value is None else f"{value:,}"
