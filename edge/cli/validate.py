"""`evokd validate`: how often the flags are wrong, and how far off the estimates are."""

import argparse
import os
from pathlib import Path

from edge.cli import options, output
from edge.studies import validation
from edge.studies.validation.study import Row
from protocol.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"of: {', '.join(validation.STUDIES)}")
    parser.add_argument(
        "--quick", action="store_true", help="a few short cases, too few to judge a target by"
    )
    parser.add_argument("--cases", type=int, metavar="N", help="at most N heads or batches in each study")
    parser.add_argument("--seed", type=int, default=validation.REPORTED_SEED, help="default: %(default)s")
    parser.add_argument(
        "--jobs", type=int, default=os.cpu_count() or 1, metavar="N", help="default: all cores"
    )
    parser.add_argument(
        "--data", type=Path, metavar="DIR", help="the public recordings, for the studies on them"
    )
    parser.add_argument(
        "--beside",
        type=Path,
        metavar="DIR",
        help="a checkout of another version of evokd, whose engine also analyses the same samples",
    )
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    """Exit 1 if a full study misses a target."""
    if unknown := set(args.studies) - set(validation.STUDIES):
        raise InputError(f"there is no study {min(unknown)!r}; choose from {', '.join(validation.STUDIES)}")
    if args.jobs < 1 or (args.cases is not None and args.cases < 1):
        raise InputError("--jobs and --cases must be 1 or more")
    if args.data and not args.data.is_dir():
        raise InputError(f"--data {args.data} is not a folder")
    studies = [validation.STUDIES[name] for name in args.studies or validation.STUDIES]
    work = {
        study.name: validation.cases(study, args.seed, args.quick, args.cases, args.data) for study in studies
    }
    if slow_only := [name for name in args.studies if not work[name]]:
        raise InputError(f"{slow_only[0]} has no quick form; leave out --quick, and give --cases 1")
    work = {name: cases for name, cases in work.items() if cases}
    rows: list[Row] = []
    skipped = []
    with output.progress("validating", sum(map(len, work.values()))) as done:
        for name, found in validation.validate(work, args.jobs, done, args.beside):
            rows += found
            if not found:
                skipped.append(name)
                output.note(f"{name}: skipped, as it needs --data with its recording, or meegkit")
                continue
            if args.beside and not any(row.label == validation.CPU_TIME.label for row in found):
                output.note(
                    f"{name}: this study can't run another version's engine, so it has no rows beside"
                )
            if not args.json:
                print(_table(name, found), end="\n\n", flush=True)
    if args.json:
        output.print_json({"seed": args.seed, "rows": [row.model_dump() for row in rows], "skipped": skipped})
    return int(not args.quick and any(row.met is False for row in rows))


def _table(study: str, rows: list[Row]) -> str:
    def shown(row: Row, value: float) -> str:
        return f"{100 * value:.4g}%" if row.statistic == "share" else f"{value:.3g}"

    def cells(row: Row) -> list[str]:
        interval = " to ".join(shown(row, round(bound, 4)) for bound in row.interval or ())
        bounds = (("≤", row.at_most), ("≥", row.at_least))
        target = ", ".join(f"{sign} {shown(row, bound)}" for sign, bound in bounds if bound is not None)
        value = shown(row, round(row.value, 4) if row.statistic == "share" else row.value)
        met = {True: "met", False: "MISSED", None: ""}[row.met]
        return [row.label, row.method, row.statistic, value, interval, str(row.count), target, met]

    return output.table(
        [study, "method", "statistic", ">value", "95% interval", ">n", "target", ""], map(cells, rows)
    )
