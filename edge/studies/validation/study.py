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
    statistic: Literal["share", "median", "mean", "largest", "ratio"]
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
    beside: bool = False
    """Made with the other version's engine."""


def ratio_of_sums(figure: Figure, pairs: list[tuple[float, float]]) -> list[Observation]:
    """One for each pair. Their mean is the ratio of the two sums, and their spread gives its first-order interval."""
    above, below = np.transpose(pairs)
    ratio = above.sum() / below.sum()
    return [figure(each) for each in ratio + (above - ratio * below) / below.mean()]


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
    """One row for each figure and method, in the order first seen. The other version's row follows each."""
    values: dict[Figure, dict[tuple[str, bool], list[float]]] = defaultdict(dict)
    for figure, method, value, beside in observations:
        # Both places are taken at once, so the other version is never first, and never bound by a target.
        for version in (False, True):
            values[figure].setdefault((method, version), [])
        values[figure][method, beside].append(value)
    rows = []
    for figure, by_method in values.items():
        for place, ((method, beside), observed) in enumerate(by_method.items()):
            if not observed:
                continue
            if beside:
                method = "beside" if method == "auto" else f"beside, {method}"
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
    return mean, (max(mean - half, 0.0) if figure.statistic == "ratio" else mean - half, mean + half)
