"""`evokd fit`: find thresholds by driving a stimulator, or a simulated listener."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import get_args

from edge.cli import fit_safety, fit_study, options, output
from edge.fitting.saving import save
from edge.fitting.session import conduct
from edge.toml_input import load_toml
from protocol.client import Client
from protocol.errors import InputError
from protocol.fitting import ElectrodeFit, FitMeasure, FitResult, FitSettings, Procedure
from protocol.stimulation import Limits
from protocol.validation import validated

_LEASE_S, _DEMO_LEASE_S = 2.0, 10.0  # the demo shares its machine with its own simulator, and may stall
_SIMULATED_RATE_HZ = 16_384.0  # an ordinary BioSemi's highest
_DEMO_ELECTRODES = [4, 11, 18]
_DEMO_SEED = 6  # a listener with clear responses, which keeps the demo short
_DEMO_BURSTS = [1, 4, 16]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """A real fitting takes two files. The demo and the study take none."""
    job = parser.add_mutually_exclusive_group(required=True)
    job.add_argument("settings", nargs="?", type=Path, metavar="SETTINGS.toml", help="what to find")
    job.add_argument("--demo", action="store_true", help="search a simulated listener, over real sockets")
    job.add_argument("--study", action="store_true", help="measure the search's errors on many of them")
    job.add_argument("--abort", action="store_true", help="stop all stimulation now, and latch")
    job.add_argument("--reset", action="store_true", help="clear a latched abort")
    parser.add_argument("--limits", type=Path, metavar="LISTENER.toml", help="the listener's ceilings")
    parser.add_argument("--dry-run", action="store_true", help="only show the levels that would be allowed")
    parser.add_argument("--out", type=Path, metavar="DIR", help="also write the result as JSON and CSV")
    simulated = parser.add_argument_group("for --demo and --study")
    simulated.add_argument("--measure", choices=get_args(FitMeasure), help="(abr; for a sweep, assr)")
    simulated.add_argument("--procedure", choices=get_args(Procedure), help="of the demo (threshold)")
    simulated.add_argument("--seed", type=int, help=f"the listener ({_DEMO_SEED}), or the study's first (0)")
    simulated.add_argument("--listeners", type=int, metavar="N", help="in the study (100)")
    simulated.add_argument("--hazards", action="store_true", help="study twitches and compliance limits")
    options.add_json(parser)
    options.add_connection(parser, "control")


def run(args: argparse.Namespace) -> int:
    """Exit 1 if the fitting was stopped before its end."""
    _check_options(args)
    if args.study:
        seeds = range(args.seed or 0, (args.seed or 0) + (args.listeners or 100))
        if args.hazards:
            fit_study.of_hazards(seeds, _SIMULATED_RATE_HZ, args.json)
        else:
            fit_study.of_errors(args.measure or "abr", seeds, _SIMULATED_RATE_HZ, args.json)
        return 0
    if args.abort or args.reset:
        return _latch(args)
    if args.dry_run:
        return _dry_run(args)
    if args.out:
        if (args.out / "fitting.json").exists():
            raise InputError(f"{args.out} already holds a fitting; choose another folder")
        args.out.mkdir(parents=True, exist_ok=True)
    result = _demo(args) if args.demo else _real(args)
    if args.json:
        output.print_json(result)
    else:
        print(_text(result, with_truth=args.demo))
    if args.out:
        save(result, args.out)
    if not args.demo:
        with _client(args) as client:
            fit_safety.check_silent(client)
    return 0 if result.state == "finished" else 1


def _check_options(args: argparse.Namespace) -> None:
    for name, allowed, where in (
        ("limits", args.settings, "a settings file"),
        ("out", args.settings or args.demo, "a settings file or --demo"),
        ("measure", args.demo or args.study, "--demo or --study"),
        ("seed", args.demo or args.study, "--demo or --study"),
        ("procedure", args.demo, "--demo"),
        ("listeners", args.study, "--study"),
    ):
        if getattr(args, name) is not None and not allowed:
            raise InputError(f"--{name} goes only with {where}; leave it out")
    if args.dry_run and not args.settings:
        raise InputError("--dry-run goes only with a settings file; leave it out")
    if args.hazards and (not args.study or args.measure == "assr"):
        raise InputError("--hazards goes only with --study, by eABR; leave it out")
    if args.settings and args.limits is None:
        raise InputError("there is no default ceiling; give the listener's limits with --limits")
    if args.listeners is not None and args.listeners < 1:
        raise InputError("--listeners must be 1 or more")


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
        fit_safety.preview(settings, limits, fit_safety.device_of(client))
        fit_safety.give_time_to_read()
        return conduct(client, limits, settings, _LEASE_S, _narrator())


def _demo(args: argparse.Namespace) -> FitResult:
    from edge.daemon.simulated_lab import simulated_lab
    from edge.fitting.listeners import MASTOIDS, limits_for, listener
    from hal.simulated.physiology import levels

    seed, procedure = _DEMO_SEED if args.seed is None else args.seed, args.procedure or "threshold"
    fields = {"procedure": procedure, "electrodes": _DEMO_ELECTRODES, "montage": MASTOIDS}
    fields["measure"] = args.measure or ("assr" if procedure == "sweep" else "abr")
    if procedure == "burst_slope":
        fields |= {"electrodes": _DEMO_ELECTRODES[:1], "burst_pulses": _DEMO_BURSTS}
    settings, head = validated(FitSettings, fields, "the demo", "bad_input"), listener(seed)
    output.note("Starting a daemon and a simulated listener. The first time, their kernels are compiled.")
    rig_options = [f"--seed={seed}", f"--sample-rate-hz={_SIMULATED_RATE_HZ}", "--flat-out"]
    with simulated_lab(rig_options) as lab, lab.daemon.client() as client:
        began_s = time.monotonic()
        result = conduct(client, limits_for(head, settings, seed), settings, _DEMO_LEASE_S, _narrator())
        speed = result.stimulation_s / (time.monotonic() - began_s)
    output.note(f"That ran at {speed:.0f} times real time.")
    fits = [
        fit.model_copy(
            update={
                "true_threshold_ua": float(levels(head.hearing, fit.electrode, fit.burst_pulses).threshold_ua)
            }
        )
        for fit in result.electrodes
    ]
    return result.model_copy(update={"electrodes": fits})


def _narrator() -> Callable[[FitResult], None]:
    said = ""

    def show(result: FitResult) -> None:
        nonlocal said
        if result.activity != said:
            said = result.activity
            output.note(f"[{len(result.electrodes) + 1}/{result.planned}] {said}")

    return show


def _row(fit: ElectrodeFit, with_truth: bool) -> list[str]:
    return [
        str(fit.electrode),
        str(fit.burst_pulses),
        output.number(fit.threshold_ua, 0),
        *([output.number(fit.true_threshold_ua, 0)] if with_truth else []),
        "{:.0f}-{:.0f}".format(*fit.interval_ua) if fit.interval_ua else "-",
        output.number(fit.lowest_detected_ua, 0),
        output.number(fit.ceiling_ua, 0),
        output.number(fit.stimulation_s, 0),
        fit.reason,
    ]


def _text(result: FitResult, with_truth: bool) -> str:
    headings = [">electrode", ">pulses", ">threshold µA", *([">true µA"] if with_truth else [])]
    headings += [">95% interval", ">detected at", ">ceiling", ">time s", ""]
    lines = [
        f"Electrode {each.electrode}: {each.db_per_doubling:.2f} dB per doubling of the pulses in a burst "
        f"({each.interval_db[0]:.2f} to {each.interval_db[1]:.2f})"
        for each in result.burst_slopes
    ]
    if spread := result.variation:
        lines.append(
            f"eASSR across {len(spread.electrodes)} electrodes: mean {spread.mean_uv:.3f} µV, "
            f"standard deviation {spread.sd_uv:.3f} µV ({spread.coefficient_of_variation:.0%})"
        )
    lines += map(output.warning_line, result.warnings)
    if result.state != "finished":
        lines.append(f"Stopped early: {result.activity}")
    table = output.table(headings, (_row(fit, with_truth) for fit in result.electrodes))
    return "\n\n".join(filter(None, [table, "\n".join(map(output.plain, lines))]))
