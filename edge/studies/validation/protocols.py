"""The plans that the studies play."""

from typing import Any

from protocol.plan import Artifact, Montage, Plan

MASTOIDS = ("MaL", "MaR")
MODULATIONS_HZ = (34, 37, 40, 43)
WIDE_MODULATIONS_HZ = (30, 34, 38, 42, 46)
RATE_PAIRS_PPS = ((128, 233), (163, 268), (198, 303))
_MONTAGE = {"reference": "Fz", "ipsi": "MaL", "contra": "MaR"}


def _plan(trials: list[list[dict[str, Any]]], repeat: int = 1, **tables: Any) -> Plan:
    listed = [{"trigger": code, "repeat": repeat, "segment": parts} for code, parts in enumerate(trials, 1)]
    return Plan.model_validate({"montage": _MONTAGE, "trial": listed} | tables)


def _segment(name: str, duration_s: float, rate_pps: float, *measures: str, **keys: Any) -> dict[str, Any]:
    fixed = {"name": name, "duration_s": duration_s, "rate_pps": rate_pps, "measures": list(measures)}
    return fixed | {"whole_cycles": True} | keys


def with_method(plan: Plan, method: str, **keys: float) -> Plan:
    """The same plan with another artifact method."""
    return plan.model_copy(update={"artifact": Artifact.model_validate({"method": method, **keys})})


def with_notch(plan: Plan, notch_hz: float) -> Plan:
    """The same plan, for a lab that declares its notch filter, or with 0 that it has none."""
    return plan.model_copy(update={"rig": plan.rig.model_copy(update={"notch_hz": notch_hz})})


def assr(modulations_hz: tuple[int, ...] = MODULATIONS_HZ, rate_pps: float = 900, **tables: Any) -> Plan:
    """Gransier 2020: one trial for each modulation frequency."""
    trials = [[_segment(f"am{hz}", 1.024, rate_pps, "assr", modulation_hz=hz)] for hz in modulations_hz]
    return _plan(trials, **tables)


def ffr(rates_pps: tuple[int, ...], measures: tuple[str, ...] = ("ffr",)) -> Plan:
    """Gransier 2021 and 2024: rates in turn."""
    return _plan([[_segment(f"pps{rate}", 2.048, rate, *measures) for rate in rates_pps]])


def waves(rate_pps: float, duration_s: float, control_ua: float | None = None) -> Plan:
    """eFFR and eABR at one rate. With a control, the polarity alternates, and the two trials take turns."""
    segment = _segment("train", duration_s, rate_pps, "ffr", "abr")
    if control_ua is None:
        return _plan([[segment]])
    segment["polarity"] = "alternating"
    return _plan([[segment], [segment | {"name": "control", "current_ua": control_ua, "control": True}]])


def one_level(rate_pps: float, electrode: int, current_ua: float) -> Plan:
    """An eABR in epochs of a second, as a fitting plays it."""
    return _plan([[_segment("level", 1.0, rate_pps, "abr", electrode=electrode, current_ua=current_ua)]])


def on_channel(plan: Plan, channel: str) -> Plan:
    """The same plan, for a lab that records one mastoid."""
    return plan.model_copy(update={"montage": Montage(reference="Fz", channels=[channel])})


def bursts(pulses: int, method: str = "auto") -> Plan:
    """Saeedi 2020: one channel, no trigger. A trial of 2,184 sweeps."""
    keys = {
        "burst_pulses": pulses,
        "burst_rate_pps": 10_000,
        "phase_us": 45,
        "gap_us": 2.1,
        "polarity": "anodic",
    }
    segment = _segment("burst", 2184 / 37, 37, "abr", **keys)
    epochs = {"reject": "log_rms", "average": "weighted"}
    return Plan.model_validate(
        {"trial": [{"segment": [segment]}], "epochs": epochs, "artifact": {"method": method}}
    )


CHANGES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "electrode": ({"electrode": 14, "shape": "quadraphasic"}, {"electrode": 15, "shape": "quadraphasic"}),
    "modulation frequency": ({"modulation_hz": 20}, {"modulation_hz": 35}),
    "modulation depth": ({}, {"modulation_hz": 40}),
    "rate": ({"rate_pps": 94}, {"rate_pps": 196}),
}


def alternation(change: str, measure: str, **tables: Any) -> Plan:
    """Undurraga 2021: two stimuli in turn, every second for acc, and 6.1 times a second for acfr."""
    slow = measure == "acc"
    segments = [
        _segment(name, 1.0 if slow else 1 / 6.1, 827, *[measure] * (slow or name == "a")) | keys
        for name, keys in zip("ab", CHANGES[change], strict=True)
    ]
    return _plan([segments], repeat=1 if slow else 12, **{"epochs": {"average": "weighted"}} | tables)
