"""`evokd replay`: send a recording to the daemon, as its amplifier would."""

import argparse
from collections.abc import Iterator
from dataclasses import replace

from edge.cli import options, output
from edge.daemon.feed import feed
from edge.plans import PlanFile
from hal.files.formats import open_files
from hal.files.recorded import RecordedAmplifier
from hal.streams import check_rate
from protocol.results import Notice
from protocol.wire.block import Block
from protocol.wire.client import BlockSender
from protocol.wire.limits import MAX_HEADER_BYTES
from protocol.wire.recording_facts import MAX_WARNINGS

_BLOCK_S = 1 / 256  # a BioSemi's
_FLAT_OUT_BLOCK_SAMPLES = 8192  # large blocks cost less
_QUEUED_BLOCKS = 64  # bounds the memory of a replay that runs ahead
_MOST_WARNING_BYTES = MAX_HEADER_BYTES // 2  # the rest of a header is for the channels' names and the filters


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The file, and its pace."""
    options.add_recording(parser)
    parser.add_argument("--plan", help="read the channels and the triggers as `analyze` does with this plan")
    pace = parser.add_mutually_exclusive_group()
    pace.add_argument("--speed", type=options.positive, default=1.0, help="times real time (%(default)s)")
    pace.add_argument("--flat-out", action="store_true", help="as fast as the daemon takes it")
    options.add_block_samples(parser)
    options.add_json(parser)
    options.add_connection(parser, "samples")


def run(args: argparse.Namespace) -> int:
    """End once every block has been delivered."""
    recording = _opened(args)
    for notice in (told := list(recording.notices)):
        output.note(output.warning_line(notice))
    stream = recording.stream
    usual = _FLAT_OUT_BLOCK_SAMPLES if args.flat_out else max(8, round(stream.sample_rate_hz * _BLOCK_S))
    with (
        BlockSender(
            args.samples, keys=options.keys(args), timeout_s=10.0, queue_blocks=_QUEUED_BLOCKS
        ) as sender,
        output.progress(f"Replaying {args.recordings[0].name}", recording.samples) as done,
    ):
        blocks = _with_warnings(recording, args.block_samples or usual)
        last = feed(blocks, sender, None if args.flat_out else args.speed, done)
    for notice in recording.notices[len(told) :]:
        output.note(output.warning_line(notice))
    if args.json:
        output.print_json(
            {
                "stream": last.stream.id if last else None,
                "samples": recording.samples,
                "next_sample": last.next_sample if last else None,
            }
        )
    else:
        print(f"Sent {recording.samples:,} samples ({recording.samples / stream.sample_rate_hz:,.1f} s).")
    return 0


def _opened(args: argparse.Namespace) -> RecordedAmplifier:
    """The plan's channels decide which rate of a file is read, and whether its own reference is restored."""
    if args.plan:
        plan_file = PlanFile.load(args.plan)
        recording = open_files(args.recordings, list(plan_file.channels.values()), plan_file.plan)
    else:
        recording = open_files(args.recordings, (), None)
    check_rate(recording.stream.sample_rate_hz, str(args.recordings[0]))
    return recording


def _with_warnings(recording: RecordedAmplifier, block_samples: int) -> Iterator[Block]:
    """The blocks, each with the recording's warnings so far, so that a run that starts late gets them too.

    Reading may add a warning even after the last block, so each block waits until the next has been read.
    """
    blocks = recording.blocks(block_samples)
    known, warnings = 0, _for_a_header([])
    block = next(blocks, None)
    while block is not None:
        following = next(blocks, None)
        if len(recording.notices) != known:
            known, warnings = len(recording.notices), _for_a_header(recording.notices)
        yield replace(block, stream=replace(block.stream, warnings=warnings)) if warnings else block
        block = following


def _for_a_header(notices: list[Notice]) -> tuple[Notice, ...]:
    """As many as fit. Only a recording that is joined from dozens of faulty files has more."""
    fitting, size = [], 0
    for notice in notices[:MAX_WARNINGS]:
        message = notice.message.encode(errors="replace")  # it may quote a file's name that isn't UTF-8
        size += len(message)
        if size <= _MOST_WARNING_BYTES:
            fitting.append(Notice(code=notice.code, message=message.decode()))
    return tuple(fitting)
