"""The order in which a fitting's conditions are played, and how they share its time."""

import math
from collections.abc import Sequence

from edge.fitting.condition import FittedStimulus
from edge.fitting.growth import WIDEST_INTERVAL_DB, Belief
from edge.fitting.profile import beliefs_along
from edge.fitting.reading import LevelReading
from edge.fitting.search import Presentation, Procedure, Search
from protocol.stimulation.fitting import FitResult

# In this last share of an array's time, a response that lacks a threshold comes before an electrode that is unplayed.
_LAST_SHARE = 0.25


class Sitting:
    """All of a fitting's searches, in the order of its settings."""

    def __init__(self, conditions: Sequence[FittedStimulus], earlier: FitResult | None) -> None:
        self.settings = conditions[0].settings
        known = {(fit.electrode, fit.burst_pulses): fit for fit in (earlier.all_fits() if earlier else [])}
        self.searches = [
            Search(each, self._total_left_s, known.get((each.electrode, each.burst_pulses)))
            for each in conditions
        ]
        for fit in known.values():
            if fit.myogenic_ua:  # a burst length that wasn't reached has no entry of its own
                self.end_for_twitch(fit.electrode, fit.myogenic_ua, "a muscle seemed to twitch")
        self.concluded: set[Search] = set()
        """Those that have had their turn. An array's may get more."""
        self._beliefs: tuple[object, dict[Search, Belief]] = None, {}

    @property
    def spent_s(self) -> float:
        """Of stimulation, with that of a fitting that was resumed."""
        return sum(search.spent_s for search in self.searches)

    def left_s(self) -> float:
        """The most stimulation that may still come."""
        beliefs, open_s = self.beliefs(), 0.0
        for search in self.searches:
            refinable = search in beliefs and beliefs[search].width_db > search.condition.interval_db
            if search not in self.concluded or (refinable and self.settings.procedure == "array"):
                open_s += search.left_s
        return max(0.0, min(open_s, self._total_left_s()))

    def beliefs(self) -> dict[Search, Belief]:
        """Of each threshold that has a detected response. Only in an array do they inform each other."""
        fits = {search: search.growth for search in self.searches if search.growth}
        if fits != self._beliefs[0]:
            along = sorted(fits, key=lambda search: search.condition.electrode)
            if self.settings.procedure == "array" and len(along) > 1:
                found = beliefs_along(
                    [each.condition.electrode for each in along], [fits[each] for each in along]
                )
            else:
                found = [fits[each].belief() for each in along]
            self._beliefs = fits, dict(zip(along, found, strict=True))
        return self._beliefs[1]

    def steps(self) -> Procedure[None]:
        """The whole procedure."""
        yield from self._array() if self.settings.procedure == "array" else self._in_turn()
        self.concluded.update(self.searches)

    def note(self, presentation: Presentation, reading: LevelReading) -> None:
        """Keep a level that has ended. If it couldn't be measured, no electrode may go on from where it was."""
        presentation.search.note(presentation, reading)
        if reading.is_unmeasured:
            for search in self.searches:
                search.begin_again()

    def end_for_twitch(self, electrode: int, current_ua: float, cause: str) -> None:
        """A twitch ends its electrode at every burst length."""
        for search in self.searches:
            if search.condition.electrode == electrode:
                search.end_for_twitch(current_ua, cause)

    def _total_left_s(self) -> float:
        return (self.settings.max_total_s or math.inf) - self.spent_s

    def _in_turn(self) -> Procedure[None]:
        for search in self.searches:
            yield from search.climb()
            if self.settings.procedure != "sweep":
                yield from self._refine([search])
            self.concluded.add(search)

    def _array(self) -> Procedure[None]:
        """First each electrode must show that it responds. The time that is left goes where it tells most."""
        for search in _spread_out(self.searches):
            if self._total_left_s() <= _LAST_SHARE * (self.settings.max_total_s or 0.0):
                yield from self._refine(self.searches, WIDEST_INTERVAL_DB)
            yield from search.climb()
            self.concluded.add(search)
        yield from self._refine(self.searches)

    def _refine(self, searches: Sequence[Search], enough_db: float = 0.0) -> Procedure[None]:
        """Until each interval is as narrow as was asked, or as `enough_db`."""
        while True:
            beliefs = self.beliefs()
            wide = [each for each in searches if each not in beliefs or beliefs[each].width_db > enough_db]
            wanted = {each: each.refinement(beliefs.get(each)) for each in wide}
            choices = [(refinement, search) for search, refinement in wanted.items() if refinement]
            if not choices:
                return
            refinement, search = max(choices, key=lambda choice: choice[0].gain_db2_per_s)
            yield from search.refine(refinement)


def _spread_out(searches: Sequence[Search]) -> list[Search]:
    """Each as far from those before it as can be, so that wherever the time runs out the whole array is spanned."""
    order, rest = [searches[0]], list(searches[1:])

    def distance(search: Search) -> int:
        return min(abs(search.condition.electrode - each.condition.electrode) for each in order)

    while rest:
        order.append(max(rest, key=distance))
        rest.remove(order[-1])
    return order
