"""`evokd analyze`: the engine over a recording."""

import argparse

from edge.cli.options import add_json, add_recording
from edge.cli.output import number, print_results, progress, table
from edge.plans import PlanFile
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.plan.measures import NEEDS
from protocol.results import SweepPoint

DEFAULT_SWEEP_US = [500.0 * step for step in range(1, 11)]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording(parser)
    parser.add_argument("--plan", required=True, help="a TOML plan, or the name of an example")
    parser.add_argument(
        "--sweep",
        action="store_true",
        help="also give steady-state estimates against the length of interpolation "
        "(the plan's sweep_us, or 500 to 5000 µs)",
    )
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    plan_file = PlanFile.load(args.plan)
    plan = _with_sweep(plan_file.plan) if args.sweep else plan_file.plan

    from edge.offline import open_recording, run_engine

    recording = open_recording(args.recordings, plan_file)
    with progress(f"Analysing {args.recordings[0].name}", recording.samples) as done:
        results = run_engine(plan, recording, recording.notices, done=done).results()
    print_results(results, args.json)
    if results.sweep and not args.json:
        print(f"\nBlanking-length sweep\n{_sweep_table(results.sweep)}")
    return 0


def _with_sweep(plan: Plan) -> Plan:
    measured = [NEEDS[name] for segment in plan.segments if segment.rate_pps for name in segment.measures]
    if not any(needs.harmonics and not needs.is_slow for needs in measured):
        raise InputError(
            "--sweep needs a segment with rate_pps that measures assr or ffr; add one to the plan"
        )
    artifact = plan.artifact.model_copy(update={"sweep_us": plan.artifact.sweep_us or DEFAULT_SWEEP_US})
    return plan.model_copy(update={"artifact": artifact})


def _sweep_table(points: list[SweepPoint]) -> str:
    rows = (
        [
            point.segment,
            point.measure,
            str(point.harmonic),
            point.channel,
            f"{point.after_us:g}",
            number(point.amplitude_uv),
            number(point.phase_deg, 0),
            number(point.noise_uv),
            number(point.latency_ms, 1),
        ]
        for point in sorted(points, key=lambda point: (point.segment, point.harmonic, point.channel))
    )
    headings = ["segment", "measure", ">harmonic", "channel", ">after µs", ">µV", ">phase°", ">noise µV"]
    return table([*headings, ">latency ms"], rows)
