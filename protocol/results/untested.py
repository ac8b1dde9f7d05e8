"""Tells a negative result from a run that was too short for any response to be flagged.

The engine applies this to its results. The pages apply it again, for results that an earlier release stored.
"""

from collections.abc import Sequence

from protocol.results.document import Condition, Estimate

FEWEST_EPOCHS = 8
"""No T² is significant with fewer. EEG isn't Gaussian, and with fewer epochs one blink decides the covariance."""

NOT_SIGNIFICANT = "not above the noise"
TOO_FEW_EPOCHS = "too few epochs so far"


def with_untested_marked(
    conditions: Sequence[Condition], estimates: Sequence[Estimate]
) -> tuple[list[Condition], list[Estimate]]:
    """Where no response could have been significant yet, the reason becomes `TOO_FEW_EPOCHS`."""
    too_few = {"reason": TOO_FEW_EPOCHS}
    untested: set[tuple[str, str]] = set()  # pairs of a segment and a measure
    marked_conditions = []
    for condition in conditions:
        if condition.reason == NOT_SIGNIFICANT and not _had_a_boundary(condition):
            untested.update((segment, condition.measure) for segment in condition.segments)
            marked_conditions.append(condition.model_copy(update=too_few))
        else:
            marked_conditions.append(condition)

    def is_untested(estimate: Estimate) -> bool:
        if estimate.epochs < FEWEST_EPOCHS or estimate.p_value is None:
            return True
        return (estimate.segment, estimate.measure) in untested

    marked_estimates = [
        each.model_copy(update=too_few) if each.reason == NOT_SIGNIFICANT and is_untested(each) else each
        for each in estimates
    ]
    return marked_conditions, marked_estimates


def _had_a_boundary(condition: Condition) -> bool:
    """Evidence is a share of the boundary, so it is unknown for as long as the boundary is infinite."""
    if len(condition.segments) > 1:
        # Segments that are judged together have no evidence either when the data speak clearly against a response.
        # Their noise is given only once there are enough epochs.
        return condition.noise_uv is not None
    return condition.evidence is not None
