"""`evokd keygen`: a CURVE key pair, as ZeroMQ certificates."""

import argparse
import os
from pathlib import Path

from zmq.auth.certs import create_certificates

from edge.cli import options, output
from protocol.errors import InputError
from protocol.wire.sockets import read_key_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Where the two files go."""
    parser.add_argument("name", type=Path, metavar="NAME", help="writes NAME.key and NAME.key_secret")
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    """Print the public key. An existing key is never replaced."""
    name: Path = args.name
    if not name.name or name.is_dir():
        raise InputError(f"{name} is a folder; add a name for the key, as in {name / 'laptop'}")
    public, secret = (name.with_name(f"{name.name}.{ending}") for ending in ("key", "key_secret"))
    for path in (public, secret):
        if os.path.lexists(path):
            raise InputError(f"{path} exists already; choose another name, or remove it yourself")
    # The secret is private from its first byte.
    umask = os.umask(0o077)
    try:
        create_certificates(name.parent, name.name)
    finally:
        os.umask(umask)
    public.chmod(0o644)
    key = read_key_file(public)[0].decode()
    if args.json:
        output.print_json({"public_key": key, "key_file": str(public), "key_secret_file": str(secret)})
    else:
        output.note(f"Wrote {public} to share, and {secret} to keep to yourself. The public key:")
        print(key)
    return 0
