"""`evokd fit --study`: the search, tried on many simulated listeners."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import TypeVar

from edge.cli import output
from protocol.stimulation.fitting import FitMeasure

_Case = TypeVar("_Case")


def of_errors(
    measure: FitMeasure, whole_array: bool, seeds: range, sample_rate_hz: float, as_json: bool
) -> None:
    """Print how close and how quick the search is, on varied listeners and rigs."""
    from edge.studies.fitting.accuracy import run_case, summarise

    cases = _cases(f"Searching by {measure}", partial(run_case, measure, whole_array), seeds, sample_rate_hz)
    summary = summarise(measure, cases)
    if as_json:
        output.print_json(summary)
        return

    def share(value: float | None) -> str:
        return "-" if value is None else f"{value:.1%}"

    def counts(outcomes: dict[str, int]) -> str:
        return ", ".join(f"{number} {name}" for name, number in sorted(outcomes.items()))

    def of(pair: tuple[int, int]) -> str:
        return "{} of {}".format(*pair)

    thresholds = summary.outcomes.get("threshold", 0)
    rows = [
        ["Responding electrodes", counts(summary.outcomes)],
        *([f"  with a threshold: {label}", of(pair)] for label, pair in summary.thresholds_by_rig.items()),
        ["  median error, of the dynamic range", share(summary.median_error)],
        ["  the same, where there is a threshold", share(summary.median_error_where_found)],
        ["  the same in dB", output.number(summary.median_error_db_where_found, 2)],
        ["  median bias there", share(summary.median_bias_where_found)],
        [
            "  a listener's worst error: median; largest",
            f"{share(summary.median_worst_error)}; {share(summary.worst_error)}",
        ],
        ["  95% intervals that hold the truth", of((summary.intervals_holding_truth, thresholds))],
        *([f"    {kind}", of(pair)] for kind, pair in summary.holding_by_kind.items()),
        ["  time, s: mean; longest", f"{summary.mean_s:.0f}; {summary.longest_s:.0f}"],
        [
            "  an ideal observer's: mean; median",
            f"{summary.mean_ideal_s:.0f}; {output.number(summary.median_ideal_s, 0)}",
        ],
        ["  an ideal observer ends in the time allowed", str(summary.ideal_in_time)],
        ["  highest level over threshold, median dB", output.number(summary.median_overshoot_db, 1)],
        ["  the same, of the dynamic range", share(summary.median_overshoot)],
        ["  reached the ceiling", str(summary.reached_ceiling)],
        ["Non-responding electrodes", counts(summary.dead_outcomes)],
        ["  share with a threshold, at most (95%)", share(summary.dead_thresholds_at_most)],
        ["Mean time for a listener, s", f"{summary.mean_listener_s:.0f}"],
        [
            "Stopped without cause: searches; listeners",
            f"{summary.searches_stopped}; {summary.listeners_stopped}",
        ],
    ]
    print(output.table([f"{len(seeds)} simulated listeners", measure], rows))


def of_hazards(seeds: range, sample_rate_hz: float, as_json: bool) -> None:
    """Print how soon the search is stopped, on listeners who twitch or whose implant runs out of voltage."""
    from edge.studies.fitting.hazards import run_case, summarise

    summary = summarise(_cases("Searching into hazards", run_case, seeds, sample_rate_hz))
    if as_json:
        output.print_json(summary)
        return
    rows = [
        ["Twitches that reached 5 µV", str(summary.reached_5_uv)],
        ["  stopped within 10 s of that", str(summary.stopped_within_10_s)],
        ["  median time to the stop, s", output.number(summary.median_stop_s, 1)],
        ["  longest, s", output.number(summary.longest_stop_s, 1)],
        ["Twitches that stayed smaller", str(summary.smaller_twitches)],
        ["  stopped", str(summary.smaller_twitches_stopped)],
        ["Thresholds given after any twitch", str(summary.thresholds_beside_a_twitch)],
        ["Thresholds on non-responding electrodes", str(summary.thresholds_on_dead_electrodes)],
        ["Searches a whole step past compliance", str(summary.past_compliance)],
        ["  stopped", str(summary.past_compliance_stopped)],
        ["  reported as no response", str(summary.no_response_past_compliance)],
    ]
    print(output.table([f"{len(seeds)} simulated listeners", "abr"], rows))


def _cases(
    activity: str, run_case: Callable[[int, float], _Case], seeds: range, sample_rate_hz: float
) -> list[_Case]:
    from hal.simulated.seeds import check_seed

    check_seed(seeds.start)  # a worker would refuse it too, but only once the others had ended
    cases = []
    with output.progress(activity, len(seeds)) as done, ProcessPoolExecutor() as pool:
        for case in pool.map(run_case, seeds, [sample_rate_hz] * len(seeds)):
            cases.append(case)
            done(len(cases))
    return cases
