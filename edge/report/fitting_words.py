"""What a fitting's page and its printed table both say."""

from protocol.stimulation.fitting import FitResult

NO_T_LEVEL = (
    "These are thresholds of an evoked response, not T levels. They hold only for this rate and pulse, and the "
    "threshold of hearing at a map's own rate can lie a whole dynamic range away. Don't copy them into a map."
)


def fitting_headline(result: FitResult) -> str:
    """How far it has come, and what it has found."""
    fits = result.all_fits()
    played = sum(bool(fit.levels) for fit in fits)
    responses = sum(fit.outcome in ("threshold", "response") for fit in fits)
    thresholds = sum(fit.outcome == "threshold" for fit in fits)
    inferred = sum(fit.basis == "inferred" for fit in fits)
    text = f"{played} of {result.planned} played: {responses} with a response, {thresholds} with a threshold"
    return text + (f", of which {inferred} inferred." if inferred else ".")


def stimulus_text(result: FitResult) -> str | None:
    """The rate and the pulse. None for a fitting that was stored without its settings."""
    if not (settings := result.settings):
        return None
    mode = f"against electrode {settings.return_electrode}" if settings.return_electrode else "monopolar"
    parts = [f"{settings.rate_pps:g} pps", f"{settings.polarity} {settings.shape} pulses", mode]
    parts += [f"{settings.phase_us:g} µs phases", f"{settings.gap_us:g} µs gaps"]
    if settings.burst_pulses != [1]:
        lengths = ", ".join(map(str, settings.burst_pulses))
        parts.append(f"in bursts of {lengths} at {settings.burst_rate_pps:,g} pps")
    return ", ".join(parts)
