"""Reads one stored run, and says what it lacks. Nothing here changes or deletes one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import from_json

from edge.storage import files, layout
from edge.storage.damage import QUICK_CHECK_BYTES, ChangedAndUnreadable, DamageFinder
from edge.storage.folder_lock import is_locked
from edge.storage.history import HistoryPoint
from edge.storage.layout import ResultsFile, ResultsOutline, RunFile
from edge.storage.pictures import unpack_pictures
from edge.storage.raw import read_raw
from edge.storage.raw_audit import RawAudit
from protocol.checksum import CHECKSUM_KEY, has_checksum, is_changed
from protocol.errors import InputError
from protocol.provenance import Provenance
from protocol.results import Notice, Results
from protocol.results.events import Progress, WithArrays
from protocol.wire import limits
from protocol.wire.block import Block
from protocol.wire.messages import RunSummary
from protocol.wire.validation import shown

_State = TypeVar("_State", ResultsFile, ResultsOutline)
_Line = TypeVar("_Line")

_HALF_A_SAMPLE_S = 0.5 / limits.MAX_SAMPLE_RATE_HZ
_SUMMING_ERROR = 1e-9  # of a duration that was added up block by block

# Every verdict and number that is shown comes from these, so they are always checked.
_RESULT_FILES = (layout.RUN_FILE, layout.RESULTS_FILE, layout.SYNCED_RESULTS_FILE)
_SIDE_FILES = (layout.HISTORY_FILE, layout.EVENTS_FILE, layout.PICTURES_FILE)
_RAW_SIDE_FILES = (layout.RAW_INDEX_FILE, layout.RAW_CHECKSUMS_FILE)


@contextmanager
def reading(path: Path) -> Iterator[Path]:
    """Words any failure to read `path` as an InputError."""
    try:
        yield path
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} is missing; restore it from a copy", "unreadable") from None
    except OSError as error:
        mend = "check its permissions (the service's runs are for members of the group evokd)"
        raise InputError(f"can't read {path}: {error.strerror}; {mend}", "unreadable") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged; restore it from a copy", "unreadable") from None


def _run_file(fields: dict[str, Any], folder: Path) -> RunFile:
    """A plan may gain keys and choices within one format. Analysing without them would give wrong results."""
    if fields["format"] != layout.FORMAT:
        raise InputError(f"{folder} has format {shown(fields['format'])}; upgrade evokd", "unreadable")
    try:
        return RunFile.model_validate(fields)
    except ValidationError as error:
        faults = error.errors()
        if any(fault["type"] not in ("extra_forbidden", "literal_error") for fault in faults):
            raise
        key = ".".join(part for part in faults[0]["loc"] if isinstance(part, str))
        raise InputError(
            f"{folder} has a setting of {shown(key)} that this evokd doesn't know; upgrade evokd",
            "unreadable",
        ) from None


class StoredRun:
    """One run's folder, which may still be growing."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with reading(folder / layout.RUN_FILE) as path:
            # The lock comes first: a run that ends in between then reads as finished, not as interrupted.
            self._being_written = is_locked(folder)
            content = path.read_bytes()
            changed = is_changed(content)
            try:
                self._run = _run_file(from_json(content), folder)
            except (ValueError, KeyError, TypeError):
                if changed:
                    raise ChangedAndUnreadable(path) from None
                raise
        self.id = self._run.run
        self.label = self._run.label
        self.started = self._run.started
        """UTC, in ISO 8601."""
        self.plan = self._run.plan
        self.made_by = Provenance(self._run.version, self._run.commit)
        self.settings = self._run.settings
        self.interrupted = not self._run.ended and not self._being_written
        self.checksummed = has_checksum(content)
        """False for a run of version 0.1.0, where only sizes and structure can be checked."""
        self._files = DamageFinder(folder, self._run, checksummed=self.checksummed, run_file_changed=changed)

    @property
    def running(self) -> bool:
        """Whether a process is still writing it."""
        return not self._run.ended and not self.interrupted

    def summary(self) -> RunSummary:
        """The run in one row. `damaged` takes in whatever `damage` has found so far."""
        latest, run = self._latest(ResultsOutline), self._run
        return RunSummary(
            evokd_version=run.version,
            evokd_commit=run.commit,
            run=run.run,
            label=run.label,
            state="finished" if run.ended else "interrupted" if self.interrupted else "running",
            started=run.started,
            duration_s=latest.duration_s,
            epochs=latest.progress.epochs,
            detected=sum(estimate.detected for estimate in latest.results.estimates),
            recorded=(self.folder / layout.bdf_name(1)).exists(),
            folder=self.folder.name,
            damaged=bool(self.damage(check_bytes=0)),
        )

    def results(self) -> Results:
        """The results at the end, or after the last finished epoch. Any damage is their first warning."""
        results = self._latest(ResultsFile).results
        # The results of version 0.1.0 don't say what made them, but its run file does.
        made_by = results.made_by() if results.evokd_version else self.made_by
        return results.model_copy(
            update={"warnings": [*self.damage(), *results.warnings], **made_by.as_fields()}
        )

    def results_with_losses(self) -> Results:
        """The results as a person should see them, with a warning for whatever the run has lost."""
        results = self.results()
        return results.model_copy(
            update={"warnings": list(dict.fromkeys([*self.losses(), *results.warnings]))}
        )

    def losses(self) -> list[Notice]:
        """What the run lacks. Programs get this beside the results."""
        return [*self._interruption(), *self.damage()]

    def progress(self) -> Progress:
        """The engine's counts at the same moment."""
        return self._latest(ResultsOutline).progress

    def analysed_s(self) -> float:
        """The seconds of signal that were analysed live, or 0 if the results can't be read."""
        try:
            return self._latest(ResultsOutline).duration_s
        except InputError:
            return 0.0

    def history(self) -> list[HistoryPoint]:
        """Estimates over time, ending with those of `results`. Damaged points are left out."""
        points = list(self._intact_lines(layout.HISTORY_FILE, HistoryPoint.model_validate_json))
        latest = self._latest(ResultsFile)
        results = latest.results
        if points and points[-1].time_s < latest.duration_s and points[-1].estimates != results.estimates:
            points.append(
                HistoryPoint(
                    time_s=latest.duration_s,
                    estimates=results.estimates,
                    group_delays=results.group_delays,
                    conditions=results.conditions,
                )
            )
        return points

    def events(self) -> Iterator[dict[str, Any]]:
        """Triggers, detections and warnings, each with its `time_s` and `kind`. Damaged ones are left out."""
        for event in self._intact_lines(layout.EVENTS_FILE, from_json):
            event.pop(CHECKSUM_KEY, None)
            yield event

    def pictures(self) -> list[WithArrays]:
        """The last waveforms and templates, or none if their file is damaged."""
        self._files.check(layout.PICTURES_FILE)
        path = self.folder / layout.PICTURES_FILE
        if path.name in self._files.faults() or not path.exists():
            return []
        with reading(path):
            return unpack_pictures(path.read_bytes()) or []

    def damage(self, check_bytes: float = QUICK_CHECK_BYTES) -> list[Notice]:
        """One warning that names every file that has gone, shrunk or changed.

        The raw samples are read only if they take no more than `check_bytes`, and with 0 only the results are.
        """
        self._files.check(*_RESULT_FILES)
        if check_bytes > 0:
            self._files.check(*_SIDE_FILES, *_RAW_SIDE_FILES)
            if self.sample_bytes <= check_bytes:
                self._check_samples()
        faults = self._files.faults()
        if not faults:
            return []
        if faults.keys().isdisjoint(_RESULT_FILES):
            mend = "the results themselves aren't affected; restore the folder from a copy"
        else:
            mend = "don't rely on what is shown of this run; restore the folder from a copy"
        return [Notice(code="run_damaged", message=f"{self._named(faults)}; {mend}")]

    @property
    def sample_bytes(self) -> int:
        """The size of the raw files that have checksums."""
        return sum(map(self._files.size, self._files.sample_files()))

    @property
    def bytes_checked(self) -> int:
        """How much has been read so far in search of damage."""
        return self._files.bytes_read

    def require_samples(self) -> None:
        """Raise InputError if there are no raw samples to read. This is quick, however long the run."""
        if self._audit.duration_s:
            return
        if (faults := self._raw_faults()) or self._audit.files:
            cause = self._named(faults) if faults else f"run {self.id} ended before a sample reached the disk"
            raise InputError(f"{cause}, so there is nothing to analyse; restore it from a copy", "unreadable")
        raise InputError(
            f"run {self.id} kept no raw samples; record the next one with `evokd start --record`",
            "not_recorded",
        )

    def raw_losses(self, pause: Callable[[], object] = lambda: None) -> list[Notice]:
        """Warnings for whoever analyses the raw samples again. Raises InputError if there are none to read.

        This reads all the samples to check them, and calls `pause` between reads.
        """
        self.require_samples()
        self._files.check(*_RESULT_FILES, *_SIDE_FILES)
        raw_faults = self._raw_faults(pause)
        notices = self._interruption()
        if faults := self._audit.faults | self._files.faults():
            if raw_faults:
                effect = "what is left of the BDF files is read by itself, so results may differ from the live ones"
            elif layout.RUN_FILE in faults:
                effect = "the plan and the label that it holds may be wrong"
            elif layout.RAW_CHECKSUMS_FILE in faults:
                effect = "the raw samples can't be checked"
            else:
                effect = "this analysis of the raw samples isn't affected"
            notices.append(Notice(code="run_damaged", message=f"{self._named(faults)}; {effect}"))
        raw_s, live_s = self._audit.duration_s, self.analysed_s()
        if raw_s < live_s * (1 - _SUMMING_ERROR) - _HALF_A_SAMPLE_S:
            message = (
                f"the raw samples lack {live_s - raw_s:.4g} s of the {live_s:.1f} s that were analysed live"
            )
            notices.append(Notice(code="reanalysis_cut_short", message=message))
        return notices

    def inputs(self) -> Iterator[Block | Notice]:
        """All that the engine was given and is still there, in order: blocks, and warnings from outside."""
        with reading(self.folder / layout.RAW_INDEX_FILE):
            if self._raw_faults():
                yield from self._audit.bdf_blocks()
            else:
                yield from read_raw(self.folder, finished=self._run.ended is not None)

    def blocks(self) -> Iterator[Block]:
        """The raw stream, exactly as it arrived unless `raw_losses` says otherwise."""
        return (each for each in self.inputs() if isinstance(each, Block))

    @cached_property
    def _audit(self) -> RawAudit:
        with reading(self.folder):
            return RawAudit(self.folder, finished=self._run.ended is not None)

    def _check_samples(self, pause: Callable[[], object] = lambda: None) -> None:
        if not self.running:  # its last record could be written again between two of our reads
            self._files.check(*self._files.sample_files(), pause=pause)

    def _raw_faults(self, pause: Callable[[], object] = lambda: None) -> dict[str, str]:
        """Those that keep the index from being followed."""
        self._files.check(*_RAW_SIDE_FILES)
        self._check_samples(pause)
        return self._audit.faults | {
            name: fault
            for name, fault in self._files.faults().items()
            if layout.holds_samples(name) or name == layout.RAW_INDEX_FILE
        }

    def _intact_lines(self, name: str, parse: Callable[[bytes], _Line]) -> Iterator[_Line]:
        with suppress(
            OSError
        ):  # `damage` names a file that can't be read, and each line that is left out here
            for line in files.whole_lines(self.folder / name):
                with suppress(ValueError):
                    if not is_changed(line, required=self.checksummed):
                        yield parse(line)

    def _named(self, faults: dict[str, str]) -> str:
        return f"in {self.folder}, " + " and ".join(f"{name} is {fault}" for name, fault in faults.items())

    def _interruption(self) -> list[Notice]:
        if not self.interrupted:
            return []
        kept = f"its results cover the first {self.analysed_s():.1f} s"
        if self._audit.files:
            kept += f", and its raw samples {self._audit.duration_s:.1f} s"
            if self.checksummed and self._files.bytes_without_checksum():
                kept += " (their last few seconds have no checksum)"
        message = f"the run was cut short by a crash or a power cut: {kept}; all that came after is lost"
        return [Notice(code="run_interrupted", message=message)]

    def _latest(self, model: type[_State]) -> _State:
        newest, synced = self.folder / layout.RESULTS_FILE, self.folder / layout.SYNCED_RESULTS_FILE
        with reading(newest):
            content = newest.read_bytes() if newest.exists() else b""
            with suppress(ValueError):
                return model.model_validate_json(content)
            # A power cut can leave the newest version's name on the disk without its content.
            if self.interrupted and synced.exists():
                newest, content = synced, synced.read_bytes()
            elif not newest.exists() or self._being_written or (self.interrupted and files.is_blank(content)):
                return model()
        with reading(newest):
            try:
                return model.model_validate_json(content)
            except ValueError:
                if is_changed(content, required=self.checksummed):
                    mend = "restore it from a copy, or use `evokd runs reanalyze` if the run was recorded"
                    raise ChangedAndUnreadable(newest, mend) from None
                raise
