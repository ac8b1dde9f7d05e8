"""Analysis from Python: a file, a numpy array, an MNE Raw or a whole study. Users import it as `evokd`."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, get_args

from numpy.typing import ArrayLike
from pydantic import ValidationError

from edge.cohort.listing import study_entries
from edge.cohort.table import StudyTable, study_table
from edge.export.formats import data_frame, optional
from edge.export.tables import TABLES
from edge.export.to_mne import cleaned_raw, evokeds
from edge.offline import findings_of, open_recording, run_engine
from edge.plans import PlanFile
from edge.sound_files import with_sounds
from edge.toml_input import explain
from hal.files.array import ArrayRecording
from hal.files.mne_raw import RawRecording
from hal.files.recorded import RecordedAmplifier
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
    recording = open_recording(_listed(path), plan_file)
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


def analyze_raw(raw: Any, plan: PlanLike, *, triggers: Iterable[Sequence[int]] | None = None) -> Results:
    """Analyse an `mne.io.Raw`, a piece at a time. It must be unfiltered: a filter spreads the artifact.

    Triggers come from the stim channel, or else from annotations that hold a code, unless `triggers` gives
    MNE's events, with all three columns, or pairs of (sample, code) counted from the first sample of `raw`.
    Channels in `info["bads"]` are left out, and stretches annotated as `BAD` are gaps.
    """
    plan_file = _plan_file(plan)
    recording = _of_raw(raw, plan_file, triggers)
    return run_engine(plan_file.plan, recording, recording.notices).results()


class Analysed:
    """What `analyze` found in one recording."""

    def __init__(self, title: str, plan: Plan, opened: Callable[[], RecordedAmplifier]) -> None:
        self._plan, self._opened, recording = plan, opened, opened()
        self._findings = findings_of(title, plan, recording, recording.notices)

    @property
    def results(self) -> Results:
        """As `analyze_file` gives them."""
        return self._findings.results

    def to_data_frame(self, table: str = "conditions") -> Any:
        """A `pandas.DataFrame` of any table that `evokd export` writes."""
        _check_choice(table, list(TABLES))
        return data_frame(TABLES[table](self._findings))

    def to_evokeds(self) -> dict[str, Any]:
        """An `mne.Evoked` in volts for each `"segment/measure"`, free of artifact. An eASSR has no waveform.

        It has the electrodes' positions. `info["bads"]` holds the bad channels, and any that lack a position in a cap.
        """
        return {each.comment: each for each in evokeds(self._findings)}

    def to_raw(self) -> Any:
        """The cleaned, decimated EEG as an `mne.io.Raw`, with its triggers. It reads the recording again."""
        recording = self._opened()
        raw, notices = cleaned_raw(
            self._plan, recording.blocks(), recording.started, self._findings.positions_m
        )
        known = {each.code for each in self.results.warnings}
        for notice in (each for each in notices if each.code not in known):
            warnings.warn(f"{notice.code}: {notice.message}", stacklevel=2)
        return raw

    def __repr__(self) -> str:
        conditions, codes = (
            self.results.conditions,
            dict.fromkeys(each.code for each in self.results.warnings),
        )
        detected = f"{sum(each.detected for each in conditions)} of {len(conditions)} conditions detected"
        return f"<Analysed {self._findings.title!r}: {detected}; warnings: {', '.join(codes) or 'none'}>"


def analyze(recording: Any, plan: PlanLike, *, triggers: Iterable[Sequence[int]] | None = None) -> Analysed:
    """Analyse what `analyze_file` or `analyze_raw` takes, and keep the waveforms too."""
    plan_file, listed = _plan_file(plan), None if triggers is None else list(triggers)
    if hasattr(recording, "get_data"):
        return Analysed("Raw", plan_file.plan, lambda: _of_raw(recording, plan_file, listed))
    paths = _listed(recording)
    if listed is not None:
        raise InputError("a file has triggers of its own; to give others, read it as an MNE Raw first")
    title = os.path.basename(paths[0]) if paths else ""
    return Analysed(title, plan_file.plan, lambda: open_recording(paths, plan_file))


def analyze_study(
    sources: PathLike | Sequence[PathLike],
    plan: PlanLike | None = None,
    *,
    table: StudyTable = "conditions",
    join: bool = False,
) -> Any:
    """What `evokd study` writes, as a `pandas.DataFrame`. A recording that fails is warned of, and has an `error`."""
    _check_choice(table, get_args(StudyTable))
    optional("pandas", "tables")
    plan_file, failures = None if plan is None else _plan_file(plan), list[str]()
    entries = study_entries(_listed(sources), join, plan_file)
    found = study_table(entries, plan_file, table, failed=failures.append)
    for why in failures:
        warnings.warn(why, stacklevel=2)
    return data_frame(found)


def _check_choice(table: str, tables: Sequence[str]) -> None:
    if table not in tables:
        raise InputError(f"there is no table {table!r}; choose from {', '.join(tables)}")


def _listed(paths: PathLike | Iterable[PathLike]) -> list[PathLike]:
    listed = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not all(isinstance(each, str | os.PathLike) for each in listed):
        raise InputError(
            f"give a path or a list of them, not a {type(paths).__name__}; analyze_array takes arrays"
        )
    return listed


def _of_raw(raw: Any, plan_file: PlanFile, triggers: Iterable[Sequence[int]] | None) -> RawRecording:
    recording = RawRecording(
        raw, triggers, TriggerRules.of(plan_file.plan), list(plan_file.channels.values())
    )
    plan_file.check_channels(recording.stream.channels, "the Raw, less its bad channels,")
    return recording


def _plan_file(plan: PlanLike) -> PlanFile:
    if isinstance(plan, str | os.PathLike):
        return PlanFile.load(plan)
    try:
        return PlanFile(Plan.model_validate(with_sounds(plan, Path(), lambda _: "the plan")))
    except ValidationError as error:
        raise InputError(f"the plan: {explain(error, Plan)}") from None
