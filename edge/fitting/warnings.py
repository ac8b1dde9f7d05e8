"""A fitting's warnings: those of its runs, the monitor's findings, and those about the whole."""

from collections.abc import Iterable, Sequence

from hal.stimulator.monitor.finding import Finding
from protocol.results import Notice
from protocol.stimulation import SeenTwitch
from protocol.stimulation.fitting import ElectrodeFit, FitResult

_MOST_CARRIED_ON = 100  # bounds a fitting that is resumed again and again; each run keeps all of its own
_WORKED_OUT_ANEW = ("montage_unproven", "earlier_twitch")
_EARLIER = "before resuming, "


class FittingWarnings:
    """Each code is kept once in a sitting, with the level at which it first came."""

    def __init__(self, earlier: FitResult | None) -> None:
        carried_on = [
            each for each in (earlier.warnings if earlier else []) if each.code not in _WORKED_OUT_ANEW
        ]
        self._earlier = [
            Notice(code=each.code, message=_EARLIER + each.message.removeprefix(_EARLIER))
            for each in carried_on[:_MOST_CARRIED_ON]
        ]
        self._own: dict[tuple[str, int | None], Notice] = {}
        """By code, and by electrode for those that concern only one."""
        if earlier and not earlier.noise_floor_uv:
            message = (
                f"fitting {earlier.fitting} was stored without the amplifier's own noise, so nothing shows that "
                "the gain is still the same; if it may have been changed, start afresh"
            )
            self._own["gain_unchecked", None] = Notice(code="gain_unchecked", message=message)

    def keep(self, notices: Iterable[Notice], where: str) -> None:
        """Take a run's warnings. `where` names its level."""
        for notice in notices:
            located = Notice(code=notice.code, message=f"{where}: {notice.message}")
            self._own.setdefault((notice.code, None), located)

    def keep_finding(self, finding: Finding, where: str) -> None:
        """Take one of the monitor's findings. A twitch on a second electrode gets a warning of its own."""
        located = Notice(code=finding.code, message=f"{where}: {finding.cause}")
        self._own.setdefault((finding.code, finding.electrode), located)

    def keep_earlier_twitch(self, twitch: SeenTwitch) -> None:
        """Say why an electrode's ceiling may be lower than the listener's limits have it."""
        message = (
            f"electrode {twitch.electrode} stays below {twitch.current_ua:.0f} µA, since at that current on "
            f"{twitch.time[:10]} {twitch.cause}"
        )
        self._own["earlier_twitch", twitch.electrode] = Notice(code="earlier_twitch", message=message)

    def of(self, fits: Sequence[ElectrodeFit]) -> list[Notice]:
        """All the warnings of a fitting that has found these."""
        return [*self._earlier, *self._own.values(), *_unproven_montage(fits)]


def _unproven_montage(fits: Sequence[ElectrodeFit]) -> list[Notice]:
    """A montage that is wrong in a way that nothing shows looks just like a listener who doesn't respond."""
    without_a_twitch = [fit for fit in fits if fit.myogenic_ua is None]
    verdicts = {level.verdict for fit in without_a_twitch for level in fit.levels}
    if "detected" in verdicts or all(fit.outcome != "no_response" for fit in fits):
        return []
    message = (
        "no electrode gave a response, so nothing shows that this montage can record one; check the recording "
        "electrodes and the reference before trusting `no_response`"
    )
    return [Notice(code="montage_unproven", message=message)]
