"""`evokd export`: results as tidy tables, or cleaned EEG as BDF."""

import argparse
import codecs
import sys
from pathlib import Path
from typing import TextIO, cast

from edge.cli.output import note, progress, warning_line
from edge.cli.sources import add_source, load_findings, load_samples, naming_damage
from edge.export.formats import TABLE_SUFFIXES, check_output, write_csv, write_tables
from edge.export.tables import TABLES, Table
from edge.fitting.saving import fitting_tables
from protocol.errors import InputError
from protocol.stimulation.fitting import FitResult

_LOSSES = ("run_damaged", "run_interrupted", "reanalysis_cut_short")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    add_output(parser, ".csv for one table, .xlsx or .mat for all, or .bdf for the cleaned EEG")
    parser.add_argument(
        "--table",
        choices=[*TABLES, "electrodes", "levels"],
        help="CSV's default: a run's estimates, or a fitting's electrodes",
    )


def add_output(parser: argparse.ArgumentParser, about: str) -> None:
    """Add `output` and `force`."""
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=f"{about} (default: CSV on stdout)")
    parser.add_argument("--force", action="store_true", help="replace a table's file if it exists")


def write_out(path: Path | None, tables: dict[str, Table], for_excel: bool = False) -> None:
    """To a file, or else the first table to stdout."""
    if path is None:
        write_csv(cast(TextIO, codecs.getwriter("utf-8")(sys.stdout.buffer)), *next(iter(tables.values())))
    else:
        write_tables(path, tables, for_excel)
        note(f"Wrote {path}")


def run(args: argparse.Namespace) -> int:
    suffix = args.output.suffix.lower() if args.output else ".csv"
    if args.output:
        check_output(args.output, (*TABLE_SUFFIXES, ".bdf"), args.force or suffix == ".bdf")
    if suffix == ".bdf":
        _cleaned_eeg(args)
        note(f"Wrote {args.output}")
        return 0
    found = load_findings(args)
    if isinstance(found, FitResult):
        tables, usual = fitting_tables(found), "electrodes"
    else:
        tables, usual = {name: make(found) for name, make in TABLES.items()}, "estimates"
    if args.table not in (None, *tables):
        raise InputError(f"{args.source} has no table {args.table!r}; choose from {', '.join(tables)}")
    # A CSV file has no place for these, and they bear on every row.
    for notice in (found if isinstance(found, FitResult) else found.results).warnings:
        if notice.code in _LOSSES:
            note(warning_line(notice))
    name = args.table or usual
    write_out(args.output, {name: tables[name]} if args.table or suffix == ".csv" else tables)
    return 0


def _cleaned_eeg(args: argparse.Namespace) -> None:
    from edge.export.cleaned import write_cleaned
    from edge.offline import counted
    from hal.files import BdfWriter

    if args.table:
        raise InputError("--table is for tables; leave it out, or end the output's name in .csv")
    if args.output.exists():
        raise InputError(f"{args.output} exists, and evokd never replaces a recording; choose another name")
    samples = load_samples(args)
    with (
        naming_damage(samples),
        BdfWriter(args.output, started=samples.started) as writer,
        progress(f"Cleaning {samples.title}", samples.count) as done,
    ):
        warnings = write_cleaned(writer, samples.plan, counted(samples.amplifier.blocks(), done))
    for notice in [*samples.notices, *warnings]:
        note(warning_line(notice))
    if not writer.samples:
        raise InputError(f"{samples.title} is too short to give any cleaned signal; give a longer recording")
