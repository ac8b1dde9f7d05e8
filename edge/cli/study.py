"""`evokd study`: many recordings into one table."""

import argparse
from pathlib import Path
from typing import get_args

from edge.cli import output
from edge.cli.export import add_output, write_out
from edge.cohort.listing import study_entries
from edge.cohort.table import StudyTable, study_table
from edge.export.formats import TABLE_SUFFIXES, check_output
from edge.plans import PlanFile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The recordings, the plan and the table."""
    parser.epilog = (
        "A list is a CSV or .xlsx file with the columns file and listener, and perhaps plan and columns of your own. "
        "Without one, a listener is named after the BIDS subject, or else the folder or file that sets it apart. "
        "A BIDS tree's derivatives and sourcedata are left out."
    )
    parser.add_argument(
        "sources", nargs="+", type=Path, metavar="SOURCE", help="recordings, folders, a BIDS tree or a list"
    )
    parser.add_argument("--plan", help="a TOML plan, or the name of an example")
    parser.add_argument("--join", action="store_true", help="take each listener's files as one recording")
    parser.add_argument("--table", choices=get_args(StudyTable), default="conditions", help="(%(default)s)")
    add_output(parser, "a .csv, .xlsx or .mat file")


def run(args: argparse.Namespace) -> int:
    """Exit 1 if any recording failed. The table is written all the same."""
    if args.output:
        check_output(args.output, TABLE_SUFFIXES, args.force)
    plan = PlanFile.load(args.plan) if args.plan else None
    entries = study_entries(args.sources, args.join, plan)
    failures: list[str] = []
    listeners = len({each.listener for each in entries})
    with output.progress(f"Analysing {len(entries)} recordings", len(entries)) as done:
        table = study_table(entries, plan, args.table, done, failures.append)
    write_out(args.output, {args.table: table}, for_excel=True)
    for why in dict.fromkeys(failures):  # two copies fail for one reason
        output.note(f"Failed: {why}")
    output.note(
        f"Analysed {len(entries) - len(failures)} of {len(entries)} recordings; listeners: {listeners}."
    )
    return 1 if failures else 0
