"""`evokd serve`: the daemon."""

import argparse

from edge.cli import options
from edge.daemon.config import Config, EndpointsConfig, load_config
from edge.daemon.serve import serve
from protocol.wire.messages import Endpoints
from protocol.wire.sockets import check_endpoint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Options override the configuration."""
    options.add_own_config(parser)
    for name, default in EndpointsConfig():
        parser.add_argument(f"--{name}", metavar="EP", help=f"the {name} endpoint ({default})")
    options.add_state_dir(parser, of_a_daemon=False)
    parser.add_argument("--record", action="store_true", help="keep raw samples unless a run says otherwise")
    parser.add_argument("--json", action="store_true", help="once ready, print the endpoints as one line")


def run(args: argparse.Namespace) -> int:
    """Serve until SIGTERM or Ctrl-C."""

    def on_ready(endpoints: Endpoints) -> None:
        if args.json:
            print(endpoints.model_dump_json(), flush=True)

    serve(_configuration(args), on_ready)
    return 0


def _configuration(args: argparse.Namespace) -> Config:
    config, given = load_config(options.own_config(args)), vars(args)
    endpoints = {
        name: check_endpoint(given[name]) for name in Endpoints.model_fields if given[name] is not None
    }
    storage = {name: given[name] for name in ("state_dir", "record") if given[name]}
    return config.model_copy(
        update={
            "endpoints": config.endpoints.model_copy(update=endpoints),
            "storage": config.storage.model_copy(update=storage),
        }
    )
