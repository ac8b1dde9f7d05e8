"""`evokd fit`: find thresholds by driving a stimulator, or a simulated listener."""

import argparse
import time
from pathlib import Path
from typing import get_args

from edge.cli import fit_safety, fit_study, options, output
from edge.cli.fit_text import narrator, result_text
from edge.fitting.saving import holds_a_fitting, save, saved_in
from edge.fitting.session import conduct
from edge.toml_input import load_toml
from protocol.errors import InputError
from protocol.stimulation import Limits
from protocol.stimulation.fitting import FitMeasure, FitResult, FitSettings, Procedure
from protocol.wire.client import Client
from protocol.wire.validation import validated

_LEASE_S, _DEMO_LEASE_S = 2.0, 10.0  # the demo shares its machine with its own simulator, and may stall
_SIMULATED_RATE_HZ = 16_384.0  # an ordinary BioSemi's highest
_DEMO_SEED, _DEMO_ELECTRODES = 158, [8, 9, 10, 11, 12]  # clear responses keep it short; the first is dead
_DEMO_ARRAY_S = 900
# The demo's noise falls differently at each run. At the usual alpha, its dead electrode would now and then be flagged.
_DEMO_ALPHA = 1e-5
_DEMO_BURSTS = [1, 4, 16]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """A real fitting takes two files. The demo and the study take none."""
    # Outside the group, or argparse would take an unknown option's value for it, and blame the wrong word.
    parser.add_argument("settings", nargs="?", type=Path, metavar="SETTINGS.toml", help="what to find")
    job = parser.add_mutually_exclusive_group()
    job.add_argument("--demo", action="store_true", help="search a simulated listener, over real sockets")
    job.add_argument("--study", action="store_true", help="measure the search's errors on many of them")
    job.add_argument("--abort", action="store_true", help="stop all stimulation now, and latch")
    job.add_argument("--pause", action="store_true", help="end a fitting in good order, to resume it later")
    job.add_argument("--reset", action="store_true", help="clear a latched abort")
    job.add_argument(
        "--forget-twitch",
        type=int,
        metavar="ELECTRODE",
        help="lift the cap that a twitch has put on this electrode, for the listener of --limits",
    )
    parser.add_argument("--limits", type=Path, metavar="LISTENER.toml", help="the listener's ceilings")
    parser.add_argument(
        "--resume", metavar="ID", help="go on from this fitting's levels, or from the `latest`"
    )
    parser.add_argument("--dry-run", action="store_true", help="only show the levels that would be allowed")
    parser.add_argument("--out", type=Path, metavar="DIR", help="also write the result as JSON and CSV")
    simulated = parser.add_argument_group("for --demo and --study")
    simulated.add_argument("--measure", choices=get_args(FitMeasure), help="(abr; for a sweep, assr)")
    simulated.add_argument("--procedure", choices=get_args(Procedure), help="(demo: array; study: threshold)")
    simulated.add_argument("--seed", type=int, help=f"the listener ({_DEMO_SEED}), or the study's first (0)")
    simulated.add_argument("--listeners", type=int, metavar="N", help="in the study (100)")
    simulated.add_argument("--sample-rate-hz", type=options.positive, help=f"({_SIMULATED_RATE_HZ:g})")
    simulated.add_argument("--hazards", action="store_true", help="study twitches and compliance limits")
    options.add_json(parser)
    options.add_connection(parser, "control")


def run(args: argparse.Namespace) -> int:
    """Exit 1 if the fitting was stopped before its end."""
    _check_options(args)
    if args.study:
        seeds = range(args.seed or 0, (args.seed or 0) + (args.listeners or 100))
        rate_hz = args.sample_rate_hz or _SIMULATED_RATE_HZ
        if args.hazards:
            fit_study.of_hazards(seeds, rate_hz, args.json)
        else:
            fit_study.of_errors(args.measure or "abr", args.procedure == "array", seeds, rate_hz, args.json)
        return 0
    if args.pause:
        return _pause(args)
    if args.abort or args.reset:
        return _latch(args)
    if args.forget_twitch is not None:
        return _forget_twitch(args)
    if args.dry_run:
        return _dry_run(args)
    if args.out:
        _check_out(args)
        args.out.mkdir(parents=True, exist_ok=True)
    with fit_safety.interrupted_only_once():
        result = _demo(args) if args.demo else _real(args)
        try:  # first, since the Ctrl-C or hang-up that ended the fitting may have closed stdout
            folder = save(result, args.out) if args.out else None
        finally:
            if args.json:
                output.print_json(result)
            else:
                print(result_text(result, with_truth=args.demo))
    if folder != args.out:
        output.note(f"{args.out} holds another fitting, which is kept. This one is in {folder}")
    if not args.demo:
        with _client(args) as client:
            fit_safety.check_silent(client)
    return 0 if result.state == "finished" else 1


def _check_options(args: argparse.Namespace) -> None:
    jobs = [f"--{name}" for name in ("demo", "study", "abort", "pause", "reset") if getattr(args, name)]
    forgets = args.forget_twitch is not None
    if forgets:
        jobs.append("--forget-twitch")
    if forgets and args.limits is None:
        raise InputError("--forget-twitch needs to know the listener; give their limits with --limits")
    if args.settings and jobs:
        raise InputError(f"{jobs[0]} takes no settings file; leave out {args.settings}")
    if not args.settings and not jobs:
        raise InputError("give a settings file, or try --demo; see `evokd fit --help`")
    for name, allowed, where in (
        ("limits", args.settings or forgets, "a settings file or --forget-twitch"),
        ("out", args.settings or args.demo, "a settings file or --demo"),
        ("measure", args.demo or args.study, "--demo or --study"),
        ("seed", args.demo or args.study, "--demo or --study"),
        ("procedure", args.demo or args.study, "--demo or --study"),
        ("sample_rate_hz", args.demo or args.study, "--demo or --study"),
        ("resume", args.settings, "a settings file"),
        ("listeners", args.study, "--study"),
    ):
        if getattr(args, name) is not None and not allowed:
            raise InputError(f"--{name.replace('_', '-')} goes only with {where}; leave it out")
    if args.study and args.procedure not in (None, "threshold", "array"):
        raise InputError("--study takes --procedure threshold or array")
    if args.dry_run and not args.settings:
        raise InputError("--dry-run goes only with a settings file; leave it out")
    if args.hazards and (not args.study or args.measure == "assr" or args.procedure == "array"):
        raise InputError("--hazards goes only with --study, of one electrode by eABR; leave it out")
    if args.settings and args.limits is None:
        raise InputError("there is no default ceiling; give the listener's limits with --limits")
    if args.listeners is not None and args.listeners < 1:
        raise InputError("--listeners must be 1 or more")


def _check_out(args: argparse.Namespace) -> None:
    """A fitting may be resumed into the folder of the same listener's earlier one."""
    if not holds_a_fitting(args.out):
        return
    saved = saved_in(args.out)
    if not args.resume or saved is None:
        raise InputError(f"{args.out} already holds a fitting; choose another folder")
    if saved.listener != load_toml(args.limits, Limits).listener:
        raise InputError(f"{args.out} holds a fitting of listener {saved.listener!r}; choose another folder")


def _client(args: argparse.Namespace) -> Client:
    return Client(args.control, keys=options.keys(args), timeout_s=_LEASE_S / 4, attempts=12)


def _latch(args: argparse.Namespace) -> int:
    with _client(args) as client:
        status = (fit_safety.abort if args.abort else fit_safety.reset)(client)
    if args.json:
        output.print_json(status)
    else:
        confirmed = " The device has confirmed silence." * (status.silence == "confirmed")
        print(f"The stimulator is {status.state}.{confirmed}")
    return 0


def _pause(args: argparse.Namespace) -> int:
    with _client(args) as client:
        result = fit_safety.pause(client)
    if args.json:
        output.print_json(result)
    else:
        paused = f"Paused the fitting of listener {result.listener}."
        print(output.plain(f"{paused} To go on, run the same fitting with --resume {result.fitting}"))
    for notice in result.warnings:
        if notice.code in ("storage_failed", "storage_pending"):
            output.note(output.warning_line(notice))
    return 0


def _forget_twitch(args: argparse.Namespace) -> int:
    listener = load_toml(args.limits, Limits).listener
    with _client(args) as client:
        remaining = client.request("forget_twitch", listener=listener, electrode=args.forget_twitch)
    if args.json:
        output.print_json(remaining)
    else:
        lifted = f"Electrode {args.forget_twitch} of listener {listener} may reach its ceiling again."
        print(output.plain(f"{lifted} Measure it in a new fitting, since the one that it ended stays so."))
    return 0


def _dry_run(args: argparse.Namespace) -> int:
    settings, limits = load_toml(args.settings, FitSettings), load_toml(args.limits, Limits)
    with _client(args) as client:
        levels = fit_safety.preview(settings, limits, limits.profile or fit_safety.device_of(client))
    if args.json:
        output.print_json({"levels": levels})
    return 0


def _real(args: argparse.Namespace) -> FitResult:
    settings, limits = load_toml(args.settings, FitSettings), load_toml(args.limits, Limits)
    with _client(args) as client:
        profile = fit_safety.device_of(client)
        fit_safety.preview(settings, limits, profile, fit_safety.twitches_of(client, limits.listener))
        fit_safety.give_time_to_read()
        return conduct(client, limits, settings, _LEASE_S, narrator(), args.resume)


def _demo(args: argparse.Namespace) -> FitResult:
    from edge.daemon.simulated_lab import simulated_lab
    from edge.fitting.listeners import MASTOIDS, limits_for, varied_listener
    from hal.simulated.physiology import levels

    seed, procedure = _DEMO_SEED if args.seed is None else args.seed, args.procedure or "array"
    measure = args.measure or ("assr" if procedure == "sweep" else "abr")
    fields = {
        "procedure": procedure,
        "measure": measure,
        "electrodes": _DEMO_ELECTRODES[::2],
        "montage": MASTOIDS,
        "alpha": _DEMO_ALPHA,
    }
    if procedure == "array":
        fields |= {"electrodes": _DEMO_ELECTRODES} | (
            {"max_total_s": _DEMO_ARRAY_S} if measure == "abr" else {}
        )
    if procedure == "burst_slope":
        fields |= {"electrodes": _DEMO_ELECTRODES[-1:], "burst_pulses": _DEMO_BURSTS}
    settings, head = validated(FitSettings, fields, "the demo", "bad_input"), varied_listener(seed)
    output.note("Starting a daemon and a simulated listener. The first time, their kernels are compiled.")
    rate_hz = args.sample_rate_hz or _SIMULATED_RATE_HZ
    rig_options = [f"--seed={seed}", "--varied", f"--sample-rate-hz={rate_hz}", "--flat-out"]
    with simulated_lab(rig_options) as lab, lab.daemon.client() as client:
        began_s = time.monotonic()
        result = conduct(client, limits_for(head, settings, seed), settings, _DEMO_LEASE_S, narrator())
        speed = result.stimulation_s / (time.monotonic() - began_s)
    output.note(f"That ran at {speed:.0f} times real time.")
    fits = []
    for fit in result.electrodes:
        true = levels(head.hearing, fit.electrode, fit.burst_pulses, (result.settings or settings).rate_pps)
        fits.append(fit.model_copy(update={"true_threshold_ua": true.threshold_ua if true.gain else None}))
    return result.model_copy(update={"electrodes": fits})
