"""`evokd report`: one self-contained HTML page."""

import argparse
import filecmp
import os
from itertools import count
from pathlib import Path

from edge.cli.output import note, plain
from edge.cli.sources import add_source, load_findings
from edge.findings import Findings
from edge.report.fitting_page import fitting_main
from edge.report.markup import document
from edge.report.run_page import run_main
from hal.files.formats import format_suffix
from protocol.errors import InputError
from protocol.stimulation.fitting import FitResult


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE.html",
        help="replaced if it exists (default: named after the source, and any earlier report is kept)",
    )


def run(args: argparse.Namespace) -> int:
    """Write the page, and print its path."""
    output: Path | None = args.output
    if output and output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the report is a web page, and {output} isn't named as one; end it in .html")
    if output and not output.parent.is_dir():
        raise InputError(f"there is no folder {output.parent}; create it, or choose another")
    found = load_findings(args)
    if isinstance(found, FitResult):
        page = document(f"{found.listener}, fitting {found.fitting}", fitting_main(found))
    else:
        page = document(found.title, run_main(found))
    if output:
        is_replaced = output.is_file()
        output.write_bytes(page)
        if is_replaced:
            note(f"Replaced the earlier {output}.")
    else:
        output = _write_keeping_earlier(_name_of(args.source), page)
        # `latest` is another listener each time, so the report also gets a name that will stay its own.
        if args.source == "latest" and isinstance(found, Findings) and found.run:
            output = _write_keeping_earlier(Path(found.run).name, page)
    print(plain(str(output.absolute())))
    return 0


def _name_of(source: str) -> str:
    path = Path(source).absolute()
    ending = ".json" if path.suffix.lower() == ".json" else format_suffix(path)
    return path.name[: len(path.name) - len(ending)]


def _write_keeping_earlier(name: str, page: bytes) -> Path:
    """NAME.html is always the newest report, since a script that opens it must not get the last listener's.

    An earlier report of that name becomes NAME-1.html or the like, unless the folder holds a copy of it already.
    """
    path = Path(f"{name}.html")
    if path.is_file() and path.read_bytes() != page and not _has_a_copy(path):
        numbered = (Path(f"{name}-{number}.html") for number in count(1))
        kept = path.rename(next(each for each in numbered if not os.path.lexists(each)))
        note(f"The earlier {path} is kept as {kept}.")
    path.write_bytes(page)
    return path


def _has_a_copy(path: Path) -> bool:
    others = (each for each in path.parent.glob("*.html") if each.is_file() and not each.samefile(path))
    return any(filecmp.cmp(path, other, shallow=False) for other in others)
