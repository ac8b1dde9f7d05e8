"""Finds and lists stored runs."""

import os
from pathlib import Path

from edge.folders import SERVICE_STATE_DIR
from edge.storage import layout
from edge.storage.catalogue import Entry, catalogue, identify
from edge.storage.damage import CHANGED, QUICK_CHECK_BYTES, ChangedAndUnreadable
from edge.storage.stored_run import StoredRun, reading
from protocol.checksum import changed_lines, is_changed
from protocol.errors import InputError
from protocol.results import Notice
from protocol.wire.messages import RunSummary
from protocol.wire.validation import shown

_MOST_CUT_SHORT = 10  # more than a person would read in a status
_FILES_BESIDE_RUNS = ("*.json", "*.jsonl", "fittings/*.json")


class RunStore:
    """The runs under a state directory. Several daemons may share one."""

    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir / layout.RUNS_FOLDER

    def get(self, name: str) -> StoredRun:
        """A run of this store by its id, its folder's name, or `latest`. Safe for a name from the wire."""
        # Nearly every folder is still named after its run, which saves reading all the others.
        if name.replace("-", "").isdecimal() and _has_run_file(folder := self._folder / name):
            entry = identify(folder)
            if entry.run == name:
                return StoredRun(folder)
        entries = self._entries()
        if found := entries[0] if name == "latest" and entries else _named(name, entries):
            return StoredRun(found.folder)
        mend = f"the latest is {entries[0].run}" if entries else "it has none; check the state directory"
        if self._folder.parent != SERVICE_STATE_DIR and os.path.isdir(SERVICE_STATE_DIR):
            mend += f"; for the service's runs, give --state-dir {SERVICE_STATE_DIR}"
        raise InputError(f"there is no run {shown(name)} in {self._folder}; {mend}", "no_such_run")

    def find(self, name: str) -> StoredRun:
        """A run as `get` finds it, or by the path of its folder."""
        return StoredRun(Path(name).absolute()) if _has_run_file(Path(name)) else self.get(name)

    def summaries(
        self, limit: int | None = None, before: str | None = None, check_bytes: float = QUICK_CHECK_BYTES
    ) -> tuple[list[RunSummary], list[Notice]]:
        """Runs, newest first, and a warning for each that is damaged.

        Once `check_bytes` have been read, only the sizes, descriptions and results of older runs are checked.
        """
        entries = self._entries()
        if before is not None:
            order = found.order if (found := _named(before, entries)) else before
            entries = [entry for entry in entries if entry.order < order]
        runs, warnings = [], []
        for entry in entries[:limit]:
            try:
                stored = StoredRun(entry.folder)
                damage = stored.damage(check_bytes)
                runs.append(stored.summary())
                warnings += damage
                check_bytes -= stored.bytes_checked
            except ChangedAndUnreadable as error:
                warnings.append(Notice(code="run_damaged", message=str(error)))
            except InputError as error:
                warnings.append(Notice(code=error.code, message=str(error)))
        return runs, warnings

    def damage_beside_runs(self) -> list[Notice]:
        """A warning for each stored fitting, and each of the stimulator's files, that fails its checksum."""
        state_dir, notices = self._folder.parent, []
        for path in sorted(path for pattern in _FILES_BESIDE_RUNS for path in state_dir.glob(pattern)):
            with reading(path), path.open("rb") as file:
                changed = any(changed_lines(file)) if path.suffix == ".jsonl" else is_changed(file.read())
            if changed:
                notices.append(
                    Notice(code="run_damaged", message=f"{path} is {CHANGED}; restore it from a copy")
                )
        return notices

    def cut_short(self) -> list[RunSummary]:
        """The recordings that were interrupted since one last finished, newest first."""
        found: list[RunSummary] = []
        for entry in self._entries():
            try:
                stored = StoredRun(entry.folder)
                summary = stored.summary()
            except InputError:
                continue  # `summaries` names it
            if "reanalysis_of" in stored.settings:
                continue
            if summary.state == "finished" or len(found) == _MOST_CUT_SHORT:
                break
            if stored.interrupted:
                found.append(summary)
        return found

    def _entries(self) -> list[Entry]:
        with reading(self._folder):
            return catalogue(self._folder)


def _named(name: str, entries: list[Entry]) -> Entry | None:
    by_id = (entry for entry in entries if entry.run == name)
    by_folder = (entry for entry in entries if entry.folder.name == name)
    return next(by_id, None) or next(by_folder, None)


def _has_run_file(folder: Path) -> bool:
    return os.path.isfile(folder / layout.RUN_FILE)
