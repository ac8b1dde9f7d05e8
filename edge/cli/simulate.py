"""`evokd simulate`: play a plan to a simulated head, and send the EEG to the daemon or write it as BDF."""

import argparse
import cmath
import math
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from edge.cli import options, output
from edge.daemon.feed import feed
from edge.plans import PlanFile
from hal.files import BdfWriter
from hal.files.formats import format_suffix
from hal.simulated import TAILS, Head, Schedule, SimulatedAmplifier, Truth, draw_head, make_head, vary
from hal.simulated.head import Fault
from hal.simulated.physiology import BRAINSTEM_S, CORTEX_S, EAR_DELAY_S
from hal.simulated.rigs import with_processors_for
from hal.simulated.truth import SIMULATED_MEASURES
from protocol.errors import InputError
from protocol.plan import Plan, Segment, channel_key
from protocol.plan.measures import NEEDS, MeasureName, label
from protocol.plan.sound import leading_silence_s
from protocol.wire.client import BlockSender

_BLOCKS_PER_S = 256  # a BioSemi's
_BULK_BLOCK_SAMPLES = 8192  # large blocks cost less


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The plan, the head, and where the samples go."""
    parser.add_argument("--plan", required=True, metavar="PLAN.toml", help="a plan, or an example's name")
    parser.add_argument("--epochs", type=int, default=60, metavar="N", help="of each trial (%(default)s)")
    parser.add_argument("--in-blocks", action="store_true", help="finish each kind of trial before the next")
    parser.add_argument("--pause-s", type=options.positive, default=0.0, help="silence after each trial")
    head = parser.add_argument_group("the head")
    head.add_argument("--tail", choices=list(TAILS), help="the artifact's tail (short)")
    head.add_argument("--no-response", action="store_true", help="artifact and noise alone")
    head.add_argument("--random", action="store_true", help="draw the head from the whole range, by --seed")
    head.add_argument(
        "--fault",
        type=_fault,
        action="append",
        default=[],
        metavar="CHANNEL=FAULT",
        help=", ".join(get_args(Fault)),
    )
    head.add_argument("--seed", type=int, default=0, help="(%(default)s)")
    head.add_argument("--channels", type=int, default=8, metavar="N", help="1 to 72 (%(default)s)")
    head.add_argument("--sample-rate-hz", type=options.positive, default=262_144.0, help="(%(default)g)")
    to = parser.add_mutually_exclusive_group()
    to.add_argument("--out", type=Path, metavar="REC.bdf", help="write a file instead of sending")
    to.add_argument("--truth", action="store_true", help="only print the truth")
    to.add_argument("--speed", type=options.positive, default=1.0, help="times real time (%(default)s)")
    to.add_argument("--flat-out", action="store_true", help="send as fast as the daemon takes it")
    options.add_block_samples(parser)
    options.add_json(parser)
    options.add_connection(parser, "samples")


def run(args: argparse.Namespace) -> int:
    """Ends by printing the truth."""
    if args.epochs < 1:
        raise InputError("--epochs must be 1 or more")
    if args.out and format_suffix(args.out) not in ("", ".bdf"):
        raise InputError(f"simulate writes BDF, and {args.out} is named as another format; end it in .bdf")
    file, responder = PlanFile.load(args.plan), not args.no_response
    if args.random:
        head = draw_head(args.seed, args.channels, tail=args.tail, responder=responder)
    else:
        head = make_head(args.tail or "short", args.channels, responder=responder)
    head = with_processors_for(_with_faults(head, args.fault), file.plan, args.seed, drawn=args.random)
    file.check_channels(head.channels, "the simulated head")
    schedule = Schedule(args.epochs, args.epochs if args.in_blocks else 1, args.pause_s)
    paced = max(8, round(args.sample_rate_hz / _BLOCKS_PER_S))
    size = args.block_samples or (_BULK_BLOCK_SAMPLES if args.out or args.flat_out else paced)
    amplifier = SimulatedAmplifier(head, file.plan, schedule, args.sample_rate_hz, size, args.seed)
    # A daemon would take a second simulation under the same id for a repeat of the first.
    stream = replace(amplifier.stream, id=uuid.uuid4().hex)
    blocks = (replace(block, stream=stream) for block in amplifier.blocks())
    if args.out:
        with BdfWriter(args.out) as writer, output.progress("Simulating", amplifier.samples) as done:
            for block in blocks:
                writer.write(block)
                done(block.next_sample)
    elif not args.truth:
        with (
            BlockSender(args.samples, keys=options.keys(args), timeout_s=10.0, queue_blocks=64) as sender,
            output.progress("Simulating", amplifier.samples) as done,
        ):
            feed(blocks, sender, None if args.flat_out else args.speed, done)
    rows = _truth_rows(head, file.plan, schedule)
    if args.json:
        output.print_json({"stream": stream.id, "samples": amplifier.samples, "truth": rows})
    else:
        print(f"The truth, for {schedule.duration_s(file.plan):,.1f} s of simulated EEG:\n")
        headings = ["segment", "measure", "channel", ">µV", ">phase°", ">latency ms"]
        print(output.table(headings, map(_cells, rows)))
    return 0


def _fault(text: str) -> tuple[str, str]:
    channel, _, fault = text.rpartition("=")
    if not channel or fault.strip().lower() not in get_args(Fault):
        raise argparse.ArgumentTypeError(f"{text!r} isn't CHANNEL=FAULT, such as MaL=noisy")
    return channel, fault.strip().lower()


def _with_faults(head: Head, faults: list[tuple[str, str]]) -> Head:
    names = {channel_key(name): name for name in head.channels}
    for channel, _ in faults:
        if channel_key(channel) not in names:
            raise InputError(
                f"the simulated head has no channel {channel!r}; choose from {', '.join(head.channels)}"
            )
    if [fault for _, fault in faults].count("bridged") == 1:
        raise InputError("a bridge joins two channels; give --fault CHANNEL=bridged for each")
    return vary(head, faults=tuple((names[channel_key(channel)], fault) for channel, fault in faults))


def _cells(row: dict[str, Any]) -> list[str]:
    measure = label(row["measure"], row["harmonic"])
    numbers = [(row["amplitude_uv"], 3), (row["phase_deg"], 0), (row["latency_ms"], 2)]
    return [row["segment"], measure, row["channel"], *(output.number(*each) for each in numbers)]


def _truth_rows(head: Head, plan: Plan, schedule: Schedule) -> list[dict[str, Any]]:
    truth, montage = Truth(head, plan, schedule), plan.montage
    return [
        {"segment": segment.name, "measure": measure, "channel": channel}
        | _true_values(truth, head, segment, measure, channel, harmonic)
        for segment in plan.segments
        for measure in segment.measures
        for channel in montage.analysed_among(head.channels)
        for harmonic in NEEDS[measure].harmonics or (None,)
    ]


def _true_values(
    truth: Truth, head: Head, segment: Segment, measure: MeasureName, channel: str, harmonic: int | None
) -> dict[str, float | None]:
    """A steady state's phasor; or wave V to its trough, or N1 to P2, with the first one's latency."""
    if measure not in SIMULATED_MEASURES:
        return {"harmonic": harmonic, "amplitude_uv": None, "phase_deg": None, "latency_ms": None}
    if harmonic:
        phasor_uv = truth.steady_uv(segment.name, measure, channel, harmonic)
        phase_deg = math.degrees(cmath.phase(phasor_uv)) if phasor_uv else None
        return {
            "harmonic": harmonic,
            "amplitude_uv": abs(phasor_uv),
            "phase_deg": phase_deg,
            "latency_ms": None,
        }
    if NEEDS[measure].follows == "pulse":
        time_s = np.linspace(0.85e-3 * head.responses.wave_v_ms, 0.7 * BRAINSTEM_S, 1000)
        time_s += 0 if segment.rate_pps else EAR_DELAY_S
        wave_uv = truth.pulse_waveform_uv(segment.name, channel, time_s, overlapped=False)
    else:
        time_s = np.linspace(0.7e-3 * head.responses.n1_ms, 0.6 * CORTEX_S, 1000) + leading_silence_s(segment)
        wave_uv = truth.acc_waveform_uv(segment.name, channel, time_s)
    amplitude_uv = float(np.ptp(wave_uv))
    latency_ms = 1e3 * float(time_s[min(wave_uv.argmax(), wave_uv.argmin())]) if amplitude_uv > 1e-9 else None
    return {"harmonic": None, "amplitude_uv": amplitude_uv, "phase_deg": None, "latency_ms": latency_ms}
