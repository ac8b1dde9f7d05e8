"""Whether a device that should be silent has said that it is."""

from protocol.adapter import SILENT_WITHIN_S, DeviceState
from protocol.stimulation import Silence

HARDWARE_STOP = "use the hardware stop, or take the coil off, now"
STOPS_WITHIN_S = 2 * SILENT_WITHIN_S
"""The device's own time to stop, and as much again for the word to reach it and come back."""

_MOST_PATIENCE_S = 2.0  # for an adapter that doesn't answer, however long the configured timeout is


class SilenceWatch:
    """Silence is confirmed only by a state that dates from after the last command."""

    def __init__(self, timeout_s: float) -> None:
        self._patience_s = min(max(timeout_s, STOPS_WITHIN_S), _MOST_PATIENCE_S)
        self._awaited_from_s: float | None = None
        self._confirmed = False
        self.alarm: str | None = None
        """Set while silence is overdue."""

    @property
    def state(self) -> Silence | None:
        """None until the device has been heard, or told to stop."""
        if self._awaited_from_s is not None:
            return "unconfirmed" if self.alarm else "awaited"
        return "confirmed" if self._confirmed else None

    def demand(self, now_s: float) -> None:
        """The device has been told to stop. Telling it again doesn't put the alarm off."""
        if self._awaited_from_s is None:
            self._awaited_from_s = now_s

    def follow(self, current: DeviceState | None, latest: DeviceState | None, now_s: float) -> None:
        """While nothing is armed. `latest` is the last state heard, and `current` that if it is up to date."""
        if current is not None and not current.armed and not current.playing:
            self._awaited_from_s, self._confirmed, self.alarm = None, True, None
            return
        if current is not None:  # left so by an abort that was lost, or by a daemon that died
            self.demand(now_s)
        if self._awaited_from_s is None:
            return
        waited_s = now_s - self._awaited_from_s
        if latest is not None and latest.playing and not latest.armed and waited_s > STOPS_WITHIN_S:
            self.alarm = f"THE DEVICE MAY STILL BE PLAYING ({latest.reason[:200]}); {HARDWARE_STOP}"
        elif waited_s > self._patience_s:
            self.alarm = (
                f"THE DEVICE MAY STILL BE PLAYING (its adapter hasn't confirmed silence); {HARDWARE_STOP}"
            )
