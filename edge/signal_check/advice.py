"""What to do about each fault, in words."""

from collections import defaultdict
from collections.abc import Mapping

from edge.signal_check.faults import Blame
from edge.signal_check.roles import ChannelRoles
from protocol.results import Notice
from protocol.results.signal_check import ElectrodeFault
from protocol.results.warning_text import listed

BAD_ELECTRODE, WRONG_UNIT, LINKED_REFERENCE = "bad_electrode", "wrong_unit", "linked_reference"
CHECK_CODES = (WRONG_UNIT, LINKED_REFERENCE, BAD_ELECTRODE)
"""The signal check's warnings, the most urgent first."""

_WORDS: dict[ElectrodeFault, tuple[str, str]] = {
    "flat": (
        "flat",
        "That is right if the amplifier records against it. Otherwise check that it is plugged in, "
        "and that nothing joins it to the amplifier's own reference.",
    ),
    "clipping": ("clipping or without samples", "It may have come off: put it back, with fresh gel."),
    "bridged": ("bridged by gel", "Wipe and dry the skin between them."),
    "noisy": ("noisy", "Add gel and press it down. If it lies over a tense muscle, let the listener relax."),
    "hum": ("full of mains hum", "Add gel, and lay its lead with the others, away from power cables."),
    "offset": ("offset by over 50 mV", "Add gel. If the offset stays, change the electrode."),
}
# By the power of 1,000 that the values are out by: how that looks, and the slip that usually does it.
_UNIT_SLIPS = {
    2: ("a million times too large", "µV labelled as V"),
    1: ("a thousand times too large", "µV labelled as mV, or nV taken for µV"),
    -1: ("a thousand times too small", "mV taken for µV, or µV labelled as nV"),
    -2: ("a million times too small", "V taken for µV"),
}
SHARED_NOISE = (
    "Every channel has the same noise. Add gel under the amplifier's own "
    "reference and ground (CMS and DRL on a BioSemi), or name a sound channel as montage.reference."
)
_IN_THE_MEAN = (
    "faulty, and part of the reference that is subtracted from every channel. Leave out what can't be mended: "
    "from the list in montage.reference, or for an average from montage.channels."
)
_MOSTLY_NOISY = (
    "Most channels are noisy. If the electrodes are sound, check the gain and the unit: "
    "an amplifier's raw counts look like this when they are taken for µV."
)


def advice(blamed: Mapping[int, Blame], roles: ChannelRoles) -> list[Notice]:
    """A notice for each fault among the channels that are used. The reference's comes first, as it spoils all."""
    by_slip: dict[int, list[str]] = defaultdict(list)
    by_fault: dict[tuple[bool, ElectrodeFault], list[str]] = defaultdict(list)
    used = [row for row in sorted(blamed) if roles.is_used(row)]
    for row in sorted(used, key=lambda row: row != roles.reference):
        blame, is_reference = blamed[row], row == roles.reference
        name = roles.names[row] + " (the reference)" * is_reference
        if blame.unit_slip:
            by_slip[blame.unit_slip].append(name)
        elif blame.other is None:
            by_fault[is_reference, blame.fault].append(name)
        elif not any(pair.endswith(f" with {roles.names[row]}") for pair in by_fault[False, "bridged"]):
            by_fault[False, "bridged"].append(f"{name} with {roles.names[blame.other]}")

    notices = [_wrong_unit(names, slip) for slip, names in by_slip.items()]
    for (_, fault), names in by_fault.items():
        state, mend = _WORDS[fault]
        notices.append(Notice(code=BAD_ELECTRODE, message=f"{listed(names)}: {state}. {mend}"))
    if spreading := [roles.names[row] for row in used if row in roles.averaged and _spreads(blamed[row])]:
        notices.append(Notice(code=BAD_ELECTRODE, message=f"{listed(spreading)}: {_IN_THE_MEAN}"))
    noisy = sum(blamed[row] == Blame("noisy") for row in used)
    if 2 * noisy > sum(map(roles.is_used, range(len(roles.names)))):
        notices.append(Notice(code=BAD_ELECTRODE, message=_MOSTLY_NOISY))
    return notices


def _spreads(blame: Blame) -> bool:
    """Whether a fault spoils a mean of channels. A bridged or offset electrode still records the scalp."""
    return not blame.unit_slip and blame.fault not in ("bridged", "offset")


def _wrong_unit(names: list[str], slip: int) -> Notice:
    size, cause = _UNIT_SLIPS[slip]
    return Notice(
        code=WRONG_UNIT,
        message=f"{listed(names)}: about {size} for EEG. The likely cause is a wrong unit, such as {cause}. "
        "If so, every amplitude is wrong by that factor: correct the unit where the signal is recorded or "
        "exported. If the unit is right, check that the electrodes are connected.",
    )


def cancelling_advice(names: list[str]) -> Notice:
    """For channels that add up to nothing."""
    cause = "linked mastoids" if len(names) == 2 else "an average reference"
    return Notice(
        code=LINKED_REFERENCE,
        message=f"{listed(names)}: they add up to nothing. The reference seems to be their own mean, as with "
        f"{cause}, so a response that they share cancels and may be missed. Name a channel on the midline, "
        "such as Cz or Fz, as montage.reference.",
    )


def joined_mastoids_advice(names: list[str]) -> Notice:
    """For two mastoids that a lead links."""
    return Notice(
        code=LINKED_REFERENCE,
        message=f"{listed(names)}: they carry the same signal, or none. They seem to be linked mastoids. A response "
        "cancels on them if they are also the reference. Either way, don't trust a flag that rests on comparing "
        "them, since artifact then looks alike on both. Record each mastoid separately, against Cz or Fz.",
    )
