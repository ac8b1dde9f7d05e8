"""The `evokd` executable: one table of commands, of which only the chosen one is imported."""

import argparse
import difflib
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

_GROUPS = {
    "First steps": {
        "demo": "run a daemon and a simulated rig, and show estimates beside the truth",
        "plan": "write a starting plan from a paper's protocol",
        "simulate": "write a simulated listener's EEG as BDF, or send it to the daemon",
    },
    "Recordings": {
        "inspect": "show a recording's rate, channels and triggers",
        "analyze": "run the engine over a recording",
        "study": "analyse many recordings into one table",
        "report": "write an HTML report of a run or a fitting",
        "export": "write results for a spreadsheet or Matlab, or cleaned EEG as BDF",
    },
    "At the rig": {
        "live": "take a rig and a plan to a live view, with no service installed",
        "check": "check plans, limits, a configuration and this machine",
        "fit": "find thresholds by driving a stimulator",
        "runs": "list, show, verify and re-analyse stored runs",
    },
    "With a daemon that keeps running": {
        "serve": "run the daemon",
        "bridge": "connect acquisition software to the daemon",
        "replay": "send a recording to the daemon",
        "start": "begin a run on the daemon",
        "watch": "follow the electrodes and the estimates, in the terminal or a browser",
        "status": "show the daemon's state and counts",
        "stop": "end the run and print its results",
        "keygen": "make a key pair for connections between machines",
    },
    "For developers": {
        "adapter": "run or check a stimulator adapter",
        "bench": "measure whether this machine is fast enough",
        "soak": "strain a daemon for a long time, and check that nothing is lost",
        "validate": "measure false alarms and errors on simulated heads",
    },
}
COMMANDS = {name: job for group in _GROUPS.values() for name, job in group.items()}

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2

_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_PATH_FAULTS = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _complain(f"{message}; see `{self.prog} --help`")
        raise SystemExit(EXIT_BAD_INPUT)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    # The matrices are small, and idle BLAS threads spin. This must come before numpy loads.
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Not every locale can print "µV", or a user's names.
        sys.stdout.reconfigure(errors="backslashreplace")
    # SIGTERM unwinds like Ctrl-C, so that files are closed and child processes are ended.
    on_sigterm = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return _run(words[0], words[1:]) if words and words[0] in COMMANDS else _without_command(words)
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else EXIT_FAILED
    except KeyboardInterrupt:
        _complain("interrupted")
        return EXIT_FAILED
    finally:
        signal.signal(signal.SIGTERM, on_sigterm)


def _without_command(words: list[str]) -> int:
    table = "\n\n".join(
        "\n".join([f"{title}:", *(f"  {name:<10}{job}" for name, job in group.items())])
        for title, group in _GROUPS.items()
    )
    parser = _Parser(
        prog="evokd",
        usage="evokd COMMAND [options]",
        description="Removes cochlear-implant artifact from live EEG and detects evoked responses.\n"
        f"Research software, not a medical device.\n\n{table}",
        epilog="`evokd COMMAND --help` lists a command's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="store_true", help="show the version and the commit, and exit")
    if words and not words[0].startswith("-"):
        nearest = difflib.get_close_matches(words[0], COMMANDS, 1)
        parser.error(f"there is no command {words[0]!r}" + "".join(f" (try {name!r})" for name in nearest))
    if parser.parse_args(words).version:
        from protocol.provenance import this_evokd

        print(this_evokd())
    else:
        parser.print_help()
    return 0


def _run(name: str, words: list[str]) -> int:
    from edge.cli.options import find_daemon
    from edge.folders import provide_kernel_cache
    from protocol.errors import InputError

    provide_kernel_cache()
    command = importlib.import_module(f"edge.cli.{name}")
    job = COMMANDS[name]
    parser = _Parser(prog=f"evokd {name}", description=f"{job[0].upper()}{job[1:]}.", allow_abbrev=False)
    command.add_arguments(parser)
    try:
        if parser.get_default("other_words") is None:
            args = parser.parse_args(words)
        else:  # the command passes on what it doesn't know
            args, other_words = parser.parse_known_args(words)
            args.other_words = other_words
        find_daemon(args)
        code: int = command.run(args)
        sys.stdout.flush()
    except InputError as error:
        _complain(str(error))
        return EXIT_FAILED if error.code in ("internal", "not_silent") else EXIT_BAD_INPUT
    except BrokenPipeError:
        # The reader has left, as `head` does. Python flushes again on exit, so give it somewhere to.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_FAILED
    except _PATH_FAULTS as error:
        _complain(f"{error.filename}: {error.strerror}; check the path" if error.filename else str(error))
        return EXIT_BAD_INPUT
    except OSError as error:
        _complain(str(error))
        return EXIT_FAILED
    return code


def _complain(message: str) -> None:
    line = "".join(each if each.isprintable() else " " for each in message)
    print(f"evokd: {line}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
