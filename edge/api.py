"""Analysis from Python: a file, a numpy array or an MNE Raw."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

from numpy.typing import ArrayLike
from pydantic import ValidationError

from edge.offline import open_recording, run_engine
from edge.plans import PlanFile
from edge.toml_input import explain
from hal.files.array import ArrayRecording
from hal.files.mne_raw import RawRecording
from hal.files.triggers import TriggerRules
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.results import Results

PathLike = str | os.PathLike[str]
PlanLike = Plan | dict[str, Any] | PathLike


def analyze_file(path: PathLike | Sequence[PathLike], plan: PlanLike) -> Results:
    """Analyse a file, or a list of them as one recording, as `evokd analyze` does.

    `plan` is a `Plan`, the same structure as a dict, a TOML file's path or an example's name.
    """
    plan_file = _plan_file(plan)
    recording = open_recording([path] if isinstance(path, str | os.PathLike) else list(path), plan_file)
    return run_engine(plan_file.plan, recording, recording.notices).results()


def analyze_array(
    values_uv: ArrayLike,
    plan: PlanLike,
    *,
    sample_rate_hz: float,
    channels: Sequence[str],
    triggers: Iterable[tuple[int, int]] = (),
) -> Results:
    """Analyse microvolts of shape (channels, samples). `triggers` are pairs of (sample, code)."""
    plan_file = _plan_file(plan)
    recording = ArrayRecording(values_uv, sample_rate_hz, channels, triggers, TriggerRules.of(plan_file.plan))
    plan_file.check_channels(recording.stream.channels, "the array")
    return run_engine(plan_file.plan, recording, recording.notices).results()


def analyze_raw(raw: Any, plan: PlanLike, *, triggers: Iterable[tuple[int, int]] | None = None) -> Results:
    """Analyse an `mne.io.Raw`, a piece at a time. It must be unfiltered: a filter spreads the artifact.

    Triggers come from the stim channel, or else from annotations that hold a code, unless `triggers` gives
    pairs of (sample, code), counted from the first sample of `raw`. Channels in `info["bads"]` are left out,
    and stretches annotated as `BAD` are gaps.
    """
    plan_file = _plan_file(plan)
    recording = RawRecording(
        raw, triggers, TriggerRules.of(plan_file.plan), list(plan_file.channels.values())
    )
    plan_file.check_channels(recording.stream.channels, "the Raw, less its bad channels,")
    return run_engine(plan_file.plan, recording, recording.notices).results()


def _plan_file(plan: PlanLike) -> PlanFile:
    if isinstance(plan, str | os.PathLike):
        return PlanFile.load(plan)
    try:
        return PlanFile(Plan.model_validate(plan))
    except ValidationError as error:
        raise InputError(f"the plan: {explain(error, Plan)}") from None
