"""`evokd report`: one self-contained HTML page."""

import argparse
from pathlib import Path

from edge.cli.output import note, plain
from edge.cli.sources import add_source, load_findings
from edge.findings import Findings
from edge.report.fitting_page import fitting_main
from edge.report.markup import document
from edge.report.run_page import run_main
from hal.files.formats import format_suffix
from protocol.errors import InputError
from protocol.fitting import FitResult


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE.html",
        help="replaced if it exists (default: a new file in this folder, named after the source)",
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
        output = _write_beside_others(_default_name(args.source, found), page)
    print(plain(str(output.absolute())))
    return 0


def _default_name(source: str, found: Findings | FitResult) -> str:
    """The source's own name. `latest` is another listener each time, so it gives way to the run's id."""
    if source == "latest" and isinstance(found, Findings) and found.run:
        return Path(found.run).name
    path = Path(source).absolute()
    ending = ".json" if path.suffix.lower() == ".json" else format_suffix(path)
    return path.name[: len(path.name) - len(ending)]


def _write_beside_others(name: str, page: bytes) -> Path:
    """Write NAME.html, or NAME-2.html and so on if another report has that name."""
    path, number = Path(f"{name}.html"), 1
    while True:
        try:
            with path.open("xb") as file:
                file.write(page)
            break
        except FileExistsError:
            if path.is_file() and path.read_bytes() == page:
                break
        number += 1
        path = Path(f"{name}-{number}.html")
    if number > 1:
        note(f"{name}.html holds something else, and is kept. This report is {path}.")
    return path
