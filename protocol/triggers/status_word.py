"""BioSemi Status words: where their triggers lie, and the amplifier's own fault bits."""

TRIGGER_BITS = 0xFFFF  # this and the next four are BioSemi's
NEW_EPOCH = 1 << 16
CMS_IN_RANGE = 1 << 20
BATTERY_LOW = 1 << 22
AMPLIFIER_BITS = 0xFF0000


def resumes(before: int, word: int) -> bool:
    """Whether a BioSemi's recording goes on here after a pause, of which a file shows no other sign."""
    return bool(word & ~before & NEW_EPOCH and (word | before) & AMPLIFIER_BITS & ~NEW_EPOCH)


def faults(word: int) -> list[tuple[str, str]]:
    """The code and description of each fault that a real amplifier's word reports."""
    found = [] if word & CMS_IN_RANGE else [("cms_out_of_range", "CMS is out of range")]
    return found + ([("battery_low", "the amplifier's battery is low")] if word & BATTERY_LOW else [])
