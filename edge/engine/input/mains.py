"""Where mains hum can lie. Both 50 and 60 Hz are always allowed for."""

MAINS_HZ = (50.0, 60.0)  # the world's two grids
# The lines that carry most power, strongest first. Loads draw current symmetrically, so odd harmonics lead.
STRONGEST_LINES_HZ = [mains_hz * harmonic for harmonic in (1, 3, 5, 2, 7) for mains_hz in MAINS_HZ]
# Hum is nulled up to this harmonic, 780 Hz at most. Higher lines would take the brainstem's waves with them.
_HIGHEST_NULLED_HARMONIC = 13
# How far a grid's frequency strays for minutes on end, as a share of it: 30 mHz in 50 Hz.
_WANDER = 6e-4


def is_mains(frequency_hz: float) -> bool:
    """Whether hum, at any harmonic, could stay in phase with this frequency for long enough to pass as a response."""
    lines_hz = (mains_hz * max(1, round(frequency_hz / mains_hz)) for mains_hz in MAINS_HZ)
    return any(abs(frequency_hz - line_hz) < _WANDER * line_hz for line_hz in lines_hz)


def lines_locked_to(rate_pps: float) -> list[float]:
    """The harmonics of a pulse rate that hum could stay in phase with."""
    locked_hz = set()
    for mains_hz in MAINS_HZ:
        for harmonic in range(1, _HIGHEST_NULLED_HARMONIC + 1):
            line_hz = harmonic * mains_hz
            nearest_hz = round(line_hz / rate_pps) * rate_pps
            if abs(nearest_hz - line_hz) < _WANDER * line_hz:
                locked_hz.add(nearest_hz)
    return sorted(locked_hz)
