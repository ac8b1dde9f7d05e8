"""`evokd validate`: seeded studies of the engine on simulated heads and on public data."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from zlib import crc32

from edge.studies.validation import (
    at_the_rig,
    cortical_sounds,
    earlier,
    noise,
    outside,
    rigs,
    runs,
    sounds,
    steady,
    steady_sounds,
    transient,
    two_implants,
)
from edge.studies.validation.beside import THIS_CHECKOUT, ChildEngines
from edge.studies.validation.study import Case, Figure, Observation, Row, Study, ratio_of_sums, tabulate
from protocol.plan import Plan
from protocol.wire.block import Block

STUDIES = {
    study.name: study
    for part in (
        noise,
        rigs,
        earlier,
        sounds,
        cortical_sounds,
        two_implants,
        steady,
        steady_sounds,
        transient,
        at_the_rig,
        outside,
    )
    for study in part.STUDIES
}
REPORTED_SEED = 2026
"""The seed of the figures in the docs. Tune methods on others."""

CPU_TIME = Figure("engine's CPU time, this version's over the other's", "ratio", at_most=1)
"""Every study that ran both versions ends with this row."""
_WITHOUT_ENGINE = ("ideal observer",)  # methods whose rows are the same for every version
# This version's, then the other's. A process keeps them from case to case, so that they stay warm.
_children: list[ChildEngines] = []


def cases(study: Study, seed: int, quick: bool, most: int | None, data_dir: Path | None) -> list[Case]:
    """Each study draws its own heads."""
    count = min(study.quick_cases if quick else study.cases, most or study.cases)
    return [
        Case(crc32(f"{seed} {study.name} {index}".encode()), index, quick, data_dir) for index in range(count)
    ]


def _observe(
    name: str, beside: Path | None, case: Case
) -> tuple[list[Observation], tuple[float, float] | None]:
    """The observations, and each version's CPU seconds if both ran."""
    observe = STUDIES[name].observe
    if beside is None:
        return list(observe(case)), None
    theirs: list[runs.Outcome] = []
    cpu_s = [0.0, 0.0]

    def on_both(plans: list[Plan], blocks: Iterable[Block]) -> list[runs.Outcome]:
        _start_children(beside)
        (our_outcomes, our_s), (their_outcomes, their_s) = runs.in_children(_children, plans, blocks)
        theirs.extend(their_outcomes)
        cpu_s[0] += our_s
        cpu_s[1] += their_s
        return our_outcomes

    with runs.in_place_of_on_blocks(on_both):
        observations = list(observe(case))
    if not theirs:
        return observations, None
    # The study asks for the same runs again, and is handed the other version's outcomes. No engine runs.
    kept = iter(theirs)
    with runs.in_place_of_on_blocks(lambda plans, _: [next(kept) for _ in plans]):
        again = [each._replace(beside=True) for each in observe(case) if each.method not in _WITHOUT_ENGINE]
    return observations + again, (cpu_s[0], cpu_s[1])


def _start_children(beside: Path) -> None:
    """This version gets a child too, so that both engines are timed under the same conditions."""
    if not _children:
        other = ChildEngines(beside)  # first, so that a bad checkout is refused at once
        _children.extend([ChildEngines(THIS_CHECKOUT), other])


def _close_children() -> None:
    while _children:
        _children.pop().close()


def validate(
    work: dict[str, list[Case]], jobs: int, done: Callable[[float], None], beside: Path | None = None
) -> Iterator[tuple[str, list[Row]]]:
    """Each study's rows, as it ends. A study whose data or library is missing has none.

    `beside` is a checkout of another version, whose engine gets every block that goes through `runs.on_blocks`.
    """
    finished = 0
    with ProcessPoolExecutor(jobs) as pool, ExitStack() as stack:
        stack.callback(_close_children)
        if beside:
            # This refuses a bad checkout before any study runs, and compiles its kernels once for all workers.
            _start_children(beside)
        if jobs > 1:
            _close_children()  # a forked worker must not share their pipes
        for name, chosen in work.items():
            observations, cpu_pairs_s = [], []
            for some, cpu_pair_s in (pool.map if jobs > 1 else map)(partial(_observe, name, beside), chosen):
                observations += some
                if cpu_pair_s:
                    cpu_pairs_s.append(cpu_pair_s)
                finished += 1
                done(finished)
            if cpu_pairs_s:
                observations += ratio_of_sums(CPU_TIME, cpu_pairs_s)
            yield name, tabulate(name, observations)
