"""`evokd inspect`: what a recording holds."""

import argparse
from collections import Counter, defaultdict
from itertools import pairwise
from statistics import median

from edge.cli.options import add_json, add_recording
from edge.cli.output import number, plain, print_json, progress, table, warning_line
from edge.plans import PlanFile
from hal.files.formats import open_files
from hal.files.survey import Survey, survey
from protocol.results.warning_text import listed

_SHOWN_ANNOTATIONS = 30  # about a screen; --json has all


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording(parser)
    parser.add_argument("--plan", help="read the triggers as this plan does, by its [rig] table")
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    plan = PlanFile.load(args.plan).plan if args.plan else None
    recording = open_files(args.recordings, (), plan)
    with progress(f"Reading {args.recordings[0].name}", recording.samples) as done:
        found = survey(recording, done, plan)
    if args.json:
        print_json(found)
        return 0
    print(f"{found.sample_rate_hz:,.10g} Hz, {found.samples:,} samples, {found.duration_s:,.6g} s")
    print(plain(f"Channels ({len(found.channels)}): {', '.join(found.channels)}"))
    for each in found.filters:
        print(plain(f"Filtered by {each}: {listed(each.channels)}"))
    if len(found.trigger_channels) > 1:
        print(
            plain(
                f"Sources of triggers: {', '.join(found.trigger_channels)}; rig.trigger_channel chooses one"
            )
        )
    if found.triggers:
        print(plain(f"Triggers are from {found.trigger_source}"))
        print(f"\n{_trigger_table(found)}")
    else:
        print(
            "No triggers. If a channel or an analogue line carries them, name it in the plan's rig.trigger_channel."
        )
    if found.annotations:
        commonest = Counter(found.annotations).most_common(_SHOWN_ANNOTATIONS)
        print(f"\n{table(['annotation', '>count'], ([text, str(count)] for text, count in commonest))}")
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
        times = map(number, (onsets_s[0], onsets_s[-1], usual_s))
        rows.append([str(code), str(len(onsets_s)), *times, f"{code:b}"])
    return table([">trigger", ">count", ">first s", ">last s", ">median interval s", ">bits"], rows)
