"""Options that several commands share."""

import argparse
import math
from pathlib import Path
from typing import Literal

from protocol import limits
from protocol.errors import InputError
from protocol.sockets import Keys

SocketName = Literal["samples", "publish", "control"]

_DEFAULTS = {
    "samples": limits.DEFAULT_SAMPLES,
    "publish": limits.DEFAULT_PUBLISH,
    "control": limits.DEFAULT_CONTROL,
}


def add_json(parser: argparse.ArgumentParser) -> None:
    """Add `--json`."""
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def add_state_dir(parser: argparse.ArgumentParser) -> None:
    """Add `--state-dir`, which is None when left out."""
    parser.add_argument(
        "--state-dir", type=Path, metavar="DIR", help="where runs are kept (default: ~/.local/state/evokd)"
    )


def add_connection(parser: argparse.ArgumentParser, *sockets: SocketName) -> None:
    """Add an endpoint option for each of the daemon's `sockets`, and the options that `keys` reads."""
    group = parser.add_argument_group("reaching the daemon")
    for name in sockets:
        group.add_argument(
            f"--{name}", default=_DEFAULTS[name], metavar="EP", help=f"its {name} endpoint (%(default)s)"
        )
    group.add_argument("--key", type=Path, metavar="FILE", help="your .key_secret file, if it needs keys")
    group.add_argument("--server-key", type=Path, metavar="FILE", help="its .key file")


def keys(args: argparse.Namespace) -> Keys | None:
    """The CURVE keys that the options name."""
    if args.key is None and args.server_key is None:
        return None
    if args.key is None or args.server_key is None:
        raise InputError("--key and --server-key go together; give both")
    return Keys.load(args.key, args.server_key)


def positive(text: str) -> float:
    """An argparse type: a finite number above zero."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} isn't a number above zero, such as 2 or 0.5")
    return value


def add_recording(parser: argparse.ArgumentParser) -> None:
    """Add `recordings`, a list of paths."""
    from hal.files.formats import FORMATS

    about = f"a file ({', '.join(FORMATS)}), or several that make one recording, in order"
    parser.add_argument("recordings", type=Path, nargs="+", metavar="recording", help=about)
