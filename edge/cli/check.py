"""`evokd check`: a configuration, plans and this machine, before a volunteer is in the chair."""

import argparse
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from edge.cli import options, output
from edge.cli.check_machine import CheckOutcome, machine_findings
from edge.daemon.config import Config, load_config
from edge.daemon.sockets import address_is_up
from edge.fitting.condition import conditions_of
from edge.folders import can_write, default_state_dir, nearest_existing
from edge.plans import PlanFile
from edge.toml_input import load_toml, read_text
from hal.stimulator.gate import Gate
from hal.stimulator.monitor.channels import monitored_reference
from hal.stimulator.profiles import PROFILES
from protocol.errors import InputError
from protocol.stimulation import Limits
from protocol.stimulation.fitting import FitSettings
from protocol.wire.sockets import Keys, read_key_pair

_RAW_MB_PER_MINUTE = 262_144 * 9 * 3 * 60 / 1e6  # 8 channels and Status, 3 bytes each
# A file is of the first kind whose key or table it has.
_TELLING_KEYS = {
    "limits": "ceiling|listener|electrode_area_mm2",
    "settings": "electrodes|procedure",
    "plan": "trial|montage",
}
_AS_A_KEY = r"""(?m)^[ \t\["']*+({})[ \t"']*+[\].=]"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """With no file, the default configuration and the machine are checked."""
    parser.add_argument(
        "files",
        nargs="*",
        type=Path,
        metavar="FILE",
        help="plans, a listener's limits, a fitting's settings, a configuration",
    )
    options.add_own_config(parser)
    parser.add_argument("--plan", type=Path, action="append", default=[], metavar="FILE", help="a plan")
    options.add_state_dir(parser, of_a_daemon=False)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    """Exit 2 for a bad file, 1 if this machine can't run the daemon, and otherwise 0."""
    kinds = {path: _kind(read_text(path)) for path in args.files}
    limits, settings, plans, configs = (
        [path for path in args.files if kinds[path] == kind] for kind in (*_TELLING_KEYS, "configuration")
    )
    if args.config or not configs:  # one that is named among the files comes before the variable's
        configs = [*filter(None, [options.own_config(args)]), *configs]
    if len(configs) > 1:
        raise InputError(
            f"{configs[1]} has no [[trial]], and {configs[0]} is the configuration; give only one"
        )
    config = load_config(configs[0] if configs else None)
    findings = [
        *_configuration(config, str(configs[0]) if configs else "the defaults"),
        *map(_plan, [*plans, *args.plan]),
        *_stimulation(limits, settings, config),
        *_disk(config, args.state_dir or config.storage.state_dir or default_state_dir()),
        *machine_findings(config),
    ]
    passed = all(finding.level != "failed" for finding in findings)
    if args.json:
        output.print_json({"passed": passed, "findings": [finding._asdict() for finding in findings]})
    else:
        print(output.table(["outcome", "of", ""], findings))
    return 0 if passed else 1


def _kind(text: str) -> str:
    found = (kind for kind, keys in _TELLING_KEYS.items() if re.search(_AS_A_KEY.format(keys), text))
    return next(found, "configuration")


def _stimulation(
    limit_files: list[Path], settings_files: list[Path], config: Config
) -> Iterator[CheckOutcome]:
    """Limits are judged as arming would judge them, and settings against each listener's."""
    settings = {path: load_toml(path, FitSettings) for path in settings_files}
    gates = []
    for path in limit_files:
        limits = load_toml(path, Limits)
        if (device := config.stimulator.profile if config.stimulator else limits.profile) is None:
            yield CheckOutcome(
                "warning", str(path), "names no device, so its currents aren't checked; add `profile`"
            )
            continue
        with _naming(path):
            gates.append(Gate(limits, PROFILES[device]))
        about = f"limits of {limits.listener} on {device}; ceilings: {len(limits.ceiling)}"
        yield CheckOutcome("ok", str(path), about)
    for path, each in settings.items():
        with _naming(path):
            for gate in gates:
                conditions_of(each, gate)
        judged = "the limits allow it" if gates else "give the listener's limits too, to check its levels"
        about = f"{each.procedure} by {each.measure}; electrodes: {len(each.electrodes)}"
        yield CheckOutcome("ok", str(path), f"{about}; {judged}")
        try:
            monitored_reference(each.montage, ())
        except InputError as error:  # only a warning, since the stream may have a channel called "average"
            yield CheckOutcome("warning", str(path), str(error))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}", error.code) from None


def _configuration(config: Config, name: str) -> Iterator[CheckOutcome]:
    config.check_endpoints()
    yield CheckOutcome(
        "ok", name, ", ".join(f"{socket} on {endpoint}" for socket, endpoint in config.endpoints)
    )
    for socket, endpoint in config.endpoints:
        if not address_is_up(endpoint):
            yield CheckOutcome(
                "warning", socket, f"this machine has no address {endpoint} now; the daemon will wait for it"
            )
    if stimulator := config.stimulator:
        if stimulator.secret_key_file and stimulator.adapter_key_file:
            Keys.load(stimulator.secret_key_file, stimulator.adapter_key_file)
        yield CheckOutcome("ok", "stimulator", f"enabled: {stimulator.profile}, through {stimulator.adapter}")
    if (security := config.security) is None:
        yield CheckOutcome("ok", "keys", "none, so every user of this machine can connect, and nobody else")
        return
    public = read_key_pair(security.secret_key_file)[0].decode()
    rights = ", ".join(
        f"{len(getattr(security, right))} may {right}" for right in ("listen", "send", "control")
    )
    yield CheckOutcome("ok", "keys", f"{rights}; the daemon's public key is {public}")
    if security.secret_key_file.stat().st_mode & 0o007:
        yield CheckOutcome(
            "warning", "keys", f"every user can read {security.secret_key_file}; chmod o-rwx it"
        )


def _plan(path: Path) -> CheckOutcome:
    plan = PlanFile.load(path).plan
    measures = sorted({measure for segment in plan.segments for measure in segment.measures})
    if not measures:
        return CheckOutcome(
            "warning", str(path), 'measures nothing; give a segment `measures = ["assr"]` or the like'
        )
    try:
        if plan.montage.channels:  # or else it depends on the recording
            plan.montage.check_reference(plan.montage.channels)
    except InputError as error:
        return CheckOutcome("warning", str(path), str(error))
    cycle_s = sum(trial.duration_s for trial in plan.trial)
    counts = f"trials: {len(plan.trial)}, {cycle_s:g} s together; segments: {len(plan.segments)}"
    sounds = {each.sound_file: each.sound_s for each in plan.segments if each.sound_file}
    lengths = "".join(f"; {name} sounds for {sound_s:g} s" for name, sound_s in sounds.items())
    return CheckOutcome("ok", str(path), f"{counts}; measures {', '.join(measures)}{lengths}")


def _disk(config: Config, state_dir: Path) -> Iterator[CheckOutcome]:
    if not can_write(state_dir):
        yield CheckOutcome(
            "failed", "storage", f"this user can't write to {state_dir}; check as the daemon's user"
        )
        return
    free_mb, storage = shutil.disk_usage(nearest_existing(state_dir)).free / 1e6, config.storage
    minutes = max(0.0, free_mb - storage.stop_free_mb) / _RAW_MB_PER_MINUTE
    yield CheckOutcome(
        "ok" if free_mb >= max(storage.warn_free_mb, storage.stop_free_mb) else "warning",
        "storage",
        f"{state_dir} has {free_mb:,.0f} MB free: {minutes:,.0f} minutes of 8 raw channels at 262,144 Hz",
    )
