"""Options that several commands share."""

import argparse
import math
import os
import re
import shlex
from pathlib import Path
from typing import Literal, get_args

from edge.cli.output import note
from edge.daemon.config import Config, load_config
from edge.folders import CONFIG_VARIABLE, SERVICE_CONFIG
from protocol.errors import InputError
from protocol.wire import limits
from protocol.wire.sockets import Keys

SocketName = Literal["samples", "publish", "control"]

_ANY_ADDRESS = re.compile(r"^tcp://(\*|0\.0\.0\.0):")


def add_json(parser: argparse.ArgumentParser) -> None:
    """Add `--json`."""
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def add_state_dir(parser: argparse.ArgumentParser, of_a_daemon: bool = True) -> None:
    """Add `--state-dir`, which is None where neither it nor the configuration `of_a_daemon` gives one."""
    default = "the configuration's, or " * of_a_daemon + "~/.local/state/evokd"
    parser.add_argument(
        "--state-dir", type=Path, metavar="DIR", help=f"where runs are kept (default: {default})"
    )
    if of_a_daemon:
        _add_daemon_config(parser)


def report_command(run_id: str, state_dir: Path) -> str:
    """The folder is always named, since `report` would otherwise take it from any configuration that it finds."""
    return f"evokd report {run_id} --state-dir {shlex.quote(str(state_dir))}"


def add_connection(parser: argparse.ArgumentParser, *sockets: SocketName) -> None:
    """Add an endpoint option for each of the daemon's `sockets`, and the options that `keys` reads."""
    group = parser.add_argument_group("reaching the daemon")
    _add_daemon_config(group)
    for name in sockets:
        group.add_argument(
            f"--{name}", metavar="EP", help=f"its {name} endpoint, in place of the configured one"
        )
    group.add_argument("--key", type=Path, metavar="FILE", help="your .key_secret file, if it needs keys")
    group.add_argument("--server-key", type=Path, metavar="FILE", help="its .key file")


def _add_daemon_config(parser: "argparse._ActionsContainer") -> None:
    about = f"the daemon's configuration (${CONFIG_VARIABLE}, or else {SERVICE_CONFIG} if it is there)"
    parser.add_argument("--config", dest="daemon_config", type=Path, metavar="FILE", help=about)


def add_own_config(parser: argparse.ArgumentParser) -> None:
    """Add what `own_config` reads, for a command that starts a daemon."""
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help=f"a TOML configuration (${CONFIG_VARIABLE})"
    )


def own_config(args: argparse.Namespace) -> Path | None:
    """Never the service's unasked, since that may drive a stimulator."""
    given = args.config or os.environ.get(CONFIG_VARIABLE)
    return Path(given) if given else None


def find_daemon(args: argparse.Namespace) -> None:
    """Fill in the endpoints and the state folder that were left out, from the daemon's configuration."""
    given = vars(args)
    missing = [name for name in (*get_args(SocketName), "state_dir") if given.get(name, "") is None]
    if "daemon_config" not in given or not missing:
        return
    config = _daemon_config(args.daemon_config)
    for name in missing:
        if name == "state_dir":
            given[name] = config.storage.state_dir
        else:
            given[name] = _ANY_ADDRESS.sub("tcp://127.0.0.1:", getattr(config.endpoints, name))


def _daemon_config(named: Path | None) -> Config:
    if named:
        return load_config(named)
    found = os.environ.get(CONFIG_VARIABLE, SERVICE_CONFIG if os.access(SERVICE_CONFIG, os.R_OK) else "")
    try:
        return load_config(Path(found) if found else None)
    except (InputError, OSError) as error:
        # A slip in a file that nobody named mustn't stand in the way of `fit --abort`.
        note(f"Using the default endpoints, as the configuration can't be read: {error}")
        return Config()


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


def add_block_samples(parser: argparse.ArgumentParser) -> None:
    """Add `--block-samples`, which is None unless given."""

    def count(text: str) -> int:
        if not (text.isdecimal() and 1 <= int(text) <= limits.MAX_BLOCK_SAMPLES):
            raise argparse.ArgumentTypeError(f"must be from 1 to {limits.MAX_BLOCK_SAMPLES}")
        return int(text)

    parser.add_argument("--block-samples", type=count, metavar="N", help="samples per block")


def add_recording(parser: argparse.ArgumentParser) -> None:
    """Add `recordings`, a list of paths."""
    from hal.files.formats import FORMATS

    about = f"a file ({', '.join(FORMATS)}), or several that make one recording, in order"
    parser.add_argument("recordings", type=Path, nargs="+", metavar="recording", help=about)
