"""`evokd inspect`: what a recording holds."""

import argparse
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from statistics import median

from edge.cli.options import add_json
from edge.cli.output import number, plain, print_json, progress, table, warning_line
from hal.files.formats import open_file
from hal.files.survey import Survey, survey


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", type=Path, help="a BDF or EDF file")
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    recording = open_file(args.recording)
    with progress(f"Reading {args.recording.name}", recording.samples) as done:
        found = survey(recording, done)
    if args.json:
        print_json(found)
        return 0
    print(f"{found.sample_rate_hz:,.10g} Hz, {found.samples:,} samples, {found.duration_s:,.6g} s")
    print(plain(f"Channels ({len(found.channels)}): {', '.join(found.channels)}"))
    print(f"\n{_trigger_table(found)}" if found.triggers else "No triggers.")
    if found.warnings:
        print()
    for warning in found.warnings:
        print(warning_line(warning))
    return 0


def _trigger_table(found: Survey) -> str:
    times_s = defaultdict(list)
    for trigger in found.triggers:
        times_s[trigger.code].append(trigger.sample / found.sample_rate_hz)
    rows = []
    for code, onsets_s in sorted(times_s.items()):
        steps_s = [later - earlier for earlier, later in pairwise(onsets_s)]
        usual_s = median(steps_s) if steps_s else None
        rows.append([str(code), str(len(onsets_s)), *map(number, (onsets_s[0], onsets_s[-1], usual_s))])
    return table([">trigger", ">count", ">first s", ">last s", ">median interval s"], rows)
