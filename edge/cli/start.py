"""`evokd start`: begin a run."""

import argparse
from pathlib import Path

from edge.cli import options, output
from edge.plans import PlanFile
from protocol.errors import InputError
from protocol.wire.client import Client

_LIVE_WITHIN_S = 0.25  # many blocks of any live source


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The plan may be given bare, or as `analyze` takes it."""
    parser.add_argument(
        "plan_file", nargs="?", type=Path, metavar="PLAN.toml", help="what is played and measured"
    )
    parser.add_argument("--plan", type=Path, metavar="PLAN.toml", help="the same, as an option")
    parser.add_argument("--label", default="", help="free text to store with the run")
    parser.add_argument(
        "--record",
        action=argparse.BooleanOptionalAction,
        help="keep the raw samples as BDF (default: as the daemon is configured)",
    )
    options.add_json(parser)
    options.add_connection(parser, "control")


def run(args: argparse.Namespace) -> int:
    """Print the new run's id."""
    if (args.plan is None) == (args.plan_file is None):
        raise InputError("give one plan, as in `evokd start PLAN.toml`; `evokd plan` writes a starting one")
    plan_file = PlanFile.load(args.plan or args.plan_file)
    with Client(args.control, keys=options.keys(args)) as client:
        stream = client.status().stream
        # A stream that has gone quiet says nothing about the next one.
        if stream is not None and stream.silent_s < _LIVE_WITHIN_S:
            plan_file.check_channels(stream.channels, "the live stream")
        run_id = client.start(plan_file.plan, label=output.plain(args.label), record=args.record)
        for warning in client.snapshot().warnings:
            output.note(output.warning_line(warning))
    if args.json:
        output.print_json({"run": run_id})
    else:
        print(run_id)
    return 0
