"""`evokd export`: results as tidy CSV, or cleaned EEG as BDF."""

import argparse
import codecs
import sys
from pathlib import Path
from typing import TextIO, cast

from edge.cli.output import note, progress, warning_line
from edge.cli.sources import add_source, load_findings, load_samples
from edge.export.tables import TABLES, write_csv
from edge.fitting.saving import fitting_tables
from protocol.errors import InputError
from protocol.fitting import FitResult


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="a .csv file for a table, or a new .bdf file for the cleaned EEG (default: CSV on stdout)",
    )
    parser.add_argument(
        "--table",
        choices=[*TABLES, "electrodes", "levels"],
        help="default: a run's estimates, or a fitting's electrodes",
    )


def run(args: argparse.Namespace) -> int:
    suffix = args.output.suffix.lower() if args.output else ".csv"
    if suffix not in (".csv", ".bdf"):
        raise InputError(f"can't tell what to write to {args.output}; end its name in .csv or .bdf")
    if args.output and not args.output.parent.is_dir():
        raise InputError(f"there is no folder {args.output.parent}; create it, or choose another")
    (_table if suffix == ".csv" else _cleaned_eeg)(args)
    if args.output:
        note(f"Wrote {args.output}")
    return 0


def _table(args: argparse.Namespace) -> None:
    found = load_findings(args)
    if isinstance(found, FitResult):
        tables = fitting_tables(found)
    else:
        tables = {name: make(found) for name, make in TABLES.items()}
    if args.table not in (None, *tables):
        raise InputError(f"{args.source} has no table {args.table!r}; choose from {', '.join(tables)}")
    table = tables[args.table or ("electrodes" if isinstance(found, FitResult) else "estimates")]
    if args.output is None:
        write_csv(cast(TextIO, codecs.getwriter("utf-8")(sys.stdout.buffer)), *table)
        return
    with args.output.open("w", encoding="utf-8", newline="") as file:
        write_csv(file, *table)


def _cleaned_eeg(args: argparse.Namespace) -> None:
    from edge.export.cleaned import write_cleaned
    from edge.offline import counted
    from hal.files import BdfWriter

    if args.table:
        raise InputError("--table is for CSV; leave it out, or end the output's name in .csv")
    if args.output.exists():
        raise InputError(f"{args.output} exists, and evokd never replaces a recording; choose another name")
    samples = load_samples(args)
    with (
        BdfWriter(args.output, started=samples.started) as writer,
        progress(f"Cleaning {samples.title}", samples.count) as done,
    ):
        warnings = write_cleaned(writer, samples.plan, counted(samples.amplifier.blocks(), done))
    for notice in [*samples.notices, *warnings]:
        note(warning_line(notice))
    if not writer.samples:
        raise InputError(f"{samples.title} is too short to give any cleaned signal; give a longer recording")
