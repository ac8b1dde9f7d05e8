"""The command. A child process doesn't run this file again, so the child is free of its imports."""

import argparse
from collections.abc import Iterator
from functools import cache

from edge.studies.tuning.constants import Tuned, tuned_constants
from edge.studies.tuning.patched import in_child, observe
from edge.studies.validation import REPORTED_SEED, STUDIES
from edge.studies.validation.study import Observation, Row, tabulate


def _shown(row: Row | None) -> str:
    if row is None:
        return "none"
    if row.statistic == "share":
        return f"{round(row.value * row.count)}/{row.count}"
    return f"{row.value:.3g}"


def comparison(study: str, runs: dict[str, list[Observation]]) -> Iterator[str]:
    """A column for each value, and a line for each figure that isn't the same in all columns."""
    tables = [{(row.label, row.method): row for row in tabulate(study, run)} for run in runs.values()]
    lines, keys = [], dict.fromkeys(key for table in tables for key in table)
    for label, method in keys:
        cells = [_shown(table.get((label, method))) for table in tables]
        if len(set(cells)) > 1:
            lines.append([*cells, label if method == "auto" else f"{label} ({method})"])
    yield f"  {study}: {len(lines)} of {len(keys)} figures changed"
    if lines:
        lines.insert(0, [*runs, ""])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for *cells, label in lines:
            yield "  ".join(["  ", *map(str.rjust, cells, widths), label]).rstrip()


def _is_named(constant: Tuned, name: str) -> bool:
    return name == "all" or f".{name}." in f".{constant}."


def main() -> None:
    """List the tuned constants, or compare values of the constants that are named."""
    parser = argparse.ArgumentParser(
        prog="python -m edge.studies.tuning",
        description="Show how the studies' figures depend on a tuned constant. With no name, list the constants.",
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="a constant, a module or a package of the engine, or all")
    add(
        "--values",
        nargs="+",
        metavar="PYTHON",
        help="default: about half and double. VALUE is the present one",
    )
    add("--studies", nargs="+", choices=STUDIES, metavar="STUDY", help="default: those in the list")
    add("--cases", type=int, default=20, metavar="N", help="listeners in each study. Default: %(default)s")
    add("--quick", action="store_true", help="shorter recordings")
    add("--seed", type=int, default=1, help="default: %(default)s")
    args, constants = parser.parse_args(), list(tuned_constants())
    if args.seed == REPORTED_SEED:
        parser.error(f"seed {REPORTED_SEED} is kept for validation")
    if args.cases < 1:
        parser.error("--cases must be 1 or more")
    for name in args.names:
        if not any(_is_named(constant, name) for constant in constants):
            parser.error(f"no tuned constant matches {name!r}; give no name to list them")
    if not args.names:
        for constant in constants:
            print(f"{constant!s:<55} {', '.join(constant.studies()):<37} {constant.value}")

    settings = args.seed, args.cases, args.quick
    as_it_is = cache(lambda study: in_child(None, observe, study, *settings))
    for constant in (each for each in constants if any(_is_named(each, name) for name in args.names)):
        print(f"{constant} = {constant.value}", flush=True)
        for study in args.studies or constant.studies():
            runs = {"as it is": as_it_is(study)}
            for value in args.values or constant.other_values():
                try:
                    runs[value] = in_child((constant, value), observe, study, *settings)
                except Exception as error:  # the engine was never meant to work with every value
                    print(f"  {study} fails with {value}: {error!r}")
            if len(runs) > 1:
                print(*comparison(study, runs), sep="\n", flush=True)


if __name__ == "__main__":
    main()
