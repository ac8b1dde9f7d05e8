"""A run's warnings: events, which are counted when they recur, and conditions, which are said once."""

from collections.abc import Iterable

from protocol.results import Notice

# Once this many different events are kept, new subjects of the same code share one entry. This bounds the memory of a
# run whose faults never end. No ordinary run comes near it.
_MOST_EVENTS = 200
# Once this many different conditions have been sent, no new one is sent. This bounds the memory that is needed to send
# each only once. No ordinary run comes near it.
_MOST_CONDITIONS = 2000
# A fault on every block must not flood subscribers: after this many, only each doubling is sent.
_REPEATS_SENT = 10


class Notices:
    """Warnings of events, which stay, and of conditions, which hold only while they last."""

    def __init__(self) -> None:
        self._events: dict[tuple[str, str], tuple[Notice, int]] = {}
        self._conditions_told: set[Notice] = set()
        self.unsent: list[Notice] = []

    def add(self, code: str, message: str, subject: str = "") -> None:
        """Record an event. Later ones with the same code and subject are counted under the first."""
        key = self._key(code, subject)
        first, count = self._events.get(key, (Notice(code=code, message=message), 0))
        self._events[key] = first, count + 1
        if count < _REPEATS_SENT or count.bit_count() == 1:
            self.unsent.append(Notice(code=code, message=message))

    def once(self, code: str, message: str, subject: str = "") -> None:
        """Record a fact that is no news the second time."""
        if self._key(code, subject) not in self._events:
            self.add(code, message, subject)

    def tell(self, conditions: Iterable[Notice]) -> None:
        """Send those of the present conditions that haven't been sent before."""
        for notice in conditions:
            if notice not in self._conditions_told and len(self._conditions_told) < _MOST_CONDITIONS:
                self._conditions_told.add(notice)
                self.unsent.append(notice)

    def events(self) -> list[Notice]:
        """Every event so far."""
        return [
            first
            if count == 1
            else Notice(code=first.code, message=f"{first.message} ({count} times in all)")
            for first, count in self._events.values()
        ]

    def _key(self, code: str, subject: str) -> tuple[str, str]:
        """Once the table is full, a code's new subjects share one entry."""
        has_room = len(self._events) < _MOST_EVENTS or (code, subject) in self._events
        return code, subject if has_room else ""
