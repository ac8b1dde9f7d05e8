"""`evokd stop`: end the run."""

import argparse

from edge.cli import options, output
from protocol.wire.client import Client


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Only how to reach the daemon, and how to print."""
    options.add_json(parser)
    options.add_connection(parser, "control")


def run(args: argparse.Namespace) -> int:
    """Print the final results."""
    with Client(args.control, keys=options.keys(args)) as client:
        status = client.status()
        results = client.stop()
    if status.run and not args.json:
        print(output.run_name(status.run, status.label))
    output.print_results(results, args.json)
    return 0
