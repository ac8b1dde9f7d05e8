"""`evokd validate`: seeded studies of the engine on simulated heads and on public data."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from zlib import crc32

from edge.studies.validation import at_the_rig, noise, outside, rigs, sounds, steady, transient
from edge.studies.validation.study import Case, Observation, Row, Study, tabulate

STUDIES = {
    study.name: study
    for part in (noise, rigs, sounds, steady, transient, at_the_rig, outside)
    for study in part.STUDIES
}
REPORTED_SEED = 2026
"""The seed of the figures in the docs. Tune methods on others."""


def cases(study: Study, seed: int, quick: bool, most: int | None, data_dir: Path | None) -> list[Case]:
    """Each study draws its own heads."""
    count = min(study.quick_cases if quick else study.cases, most or study.cases)
    return [
        Case(crc32(f"{seed} {study.name} {index}".encode()), index, quick, data_dir) for index in range(count)
    ]


def _observe(name: str, case: Case) -> list[Observation]:
    return list(STUDIES[name].observe(case))


def validate(
    work: dict[str, list[Case]], jobs: int, done: Callable[[float], None]
) -> Iterator[tuple[str, list[Row]]]:
    """Each study's rows, as it ends. A study whose data or library is missing has none."""
    finished = 0
    with ProcessPoolExecutor(jobs) as pool:
        for name, chosen in work.items():
            observations = []
            for some in (pool.map if jobs > 1 else map)(_observe, [name] * len(chosen), chosen):
                observations += some
                finished += 1
                done(finished)
            yield name, tabulate(name, observations)
