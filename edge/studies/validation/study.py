"""What a study is, and how its observations become a table with intervals."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats

from protocol.base import Lenient


@dataclass(frozen=True)
class Case:
    """One head of a study, or one batch of runs."""

    seed: int
    index: int
    quick: bool
    """Shorter recordings, for a check of the machinery rather than of the figures."""
    data_dir: Path | None = None


@dataclass(frozen=True)
class Figure:
    """One line of the table. The target binds the first method listed under it."""

    label: str
    statistic: Literal["share", "median", "mean", "largest"]
    at_most: float | None = None
    at_least: float | None = None

    def __call__(self, value: float, method: str = "auto") -> "Observation":
        """One observation toward this figure."""
        return Observation(self, method, float(value))


class Observation(NamedTuple):
    """One flag, error or time."""

    figure: Figure
    method: str
    value: float


@dataclass(frozen=True)
class Study:
    """Cases are independent, so they can run in any order and in any process."""

    name: str
    observe: Callable[[Case], Iterable[Observation]]
    cases: int
    quick_cases: int


class Row(Lenient):
    """A figure for one method."""

    study: str
    label: str
    method: str
    statistic: str
    value: float
    interval: tuple[float, float] | None
    """95%. It takes observations as independent, though flags of one head aren't quite."""
    count: int
    at_most: float | None
    at_least: float | None
    met: bool | None


def tabulate(study: str, observations: Iterable[Observation]) -> list[Row]:
    """One row for each figure and method, in the order first seen."""
    values: dict[Figure, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for figure, method, value in observations:
        values[figure][method].append(value)
    rows = []
    for figure, by_method in values.items():
        for place, (method, observed) in enumerate(by_method.items()):
            value, interval = _summarise(figure, np.sort(observed))
            at_most, at_least = (None, None) if place else (figure.at_most, figure.at_least)
            met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
            rows.append(
                Row(
                    study=study,
                    label=figure.label,
                    method=method,
                    statistic=figure.statistic,
                    value=value,
                    interval=interval,
                    count=len(observed),
                    at_most=at_most,
                    at_least=at_least,
                    met=None if at_most is None and at_least is None else met,
                )
            )
    return rows


def _summarise(
    figure: Figure, ordered: np.typing.NDArray[np.float64]
) -> tuple[float, tuple[float, float] | None]:
    count = len(ordered)
    if figure.statistic == "share":
        low, high = stats.binomtest(int(ordered.sum()), count).proportion_ci()
        return float(ordered.mean()), (low, high)
    if figure.statistic == "largest":
        return float(ordered[-1]), None
    if figure.statistic == "median":
        below = max(0, int(stats.binom.ppf(0.025, count, 0.5)) - 1)
        return float(np.median(ordered)), (ordered[below], ordered[-1 - below]) if count > 5 else None
    mean = float(ordered.mean())
    if count < 2:
        return mean, None
    half = float(stats.t.ppf(0.975, count - 1) * stats.sem(ordered))
    return mean, (mean - half, mean + half)
