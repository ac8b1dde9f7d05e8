"""A fitting as JSON and CSV files."""

from pathlib import Path

from pydantic import ValidationError

from edge.export.formats import write_tables
from edge.export.tables import Table, with_provenance
from edge.storage import files
from edge.toml_input import explain
from protocol.checksum import is_changed, with_checksum
from protocol.errors import InputError
from protocol.results import Notice
from protocol.stimulation.fitting import ElectrodeFit, FitResult, Level

_NOT_IN_TABLES = ("levels", "growth", "wave", "phases", "spectrum")  # each is a list
_JSON_NAME = "fitting.json"
_SAVED_NAMES = (_JSON_NAME, "electrodes.csv", "levels.csv")


def save_json(result: FitResult, path: Path) -> None:
    """Replace the file in one step, so that a crash leaves the last whole version."""
    path.parent.mkdir(mode=0o750, parents=True, exist_ok=True)
    files.replace(path, with_checksum(result.model_dump_json()), durable=True)


def load_fitting(path: Path) -> FitResult:
    """A file that has changed since it was written gives `run_damaged`, as its first warning or as the error."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"can't read {path}: {files.cause_of(error)}", "no_fitting") from None
    damage = f"{path} has changed since it was written, so its figures can't be trusted"
    try:
        result = FitResult.model_validate_json(content)
    except ValidationError as error:
        if is_changed(content):
            raise InputError(f"run_damaged: {damage}; use another copy", "run_damaged") from None
        raise InputError(
            f"{path} can't be read as a fitting: {explain(error, FitResult)}", "no_fitting"
        ) from None
    if is_changed(content):
        notice = Notice(code="run_damaged", message=damage)
        return result.model_copy(update={"warnings": [notice, *result.warnings]})
    return result


def fitting_tables(result: FitResult) -> dict[str, Table]:
    """One row for each electrode and burst length, and one for each level that was played."""
    electrodes = [fit.model_dump(exclude={"levels"}) | _interval_ends(fit) for fit in result.all_fits()]
    levels = [
        fit.model_dump(exclude={"levels"}) | dict(level) for fit in result.all_fits() for level in fit.levels
    ]
    # An interval is two columns, where the field stands.
    ends = {"interval_ua": ["low_ua", "high_ua"], "interval_levels": ["low_level", "high_level"]}
    fields = [name for name in ElectrodeFit.model_fields if name not in _NOT_IN_TABLES]
    level_fields = [name for name in Level.model_fields if name not in _NOT_IN_TABLES]
    tables = {
        "electrodes": ([column for name in fields for column in ends.get(name, [name])], electrodes),
        "levels": (["electrode", "burst_pulses", *level_fields], levels),
    }
    whose = {"listener": result.listener, "fitting": result.fitting}
    return {
        name: with_provenance(([*columns, *whose], [row | whose for row in rows]), result.made_by())
        for name, (columns, rows) in tables.items()
    }


def _interval_ends(fit: ElectrodeFit) -> dict[str, float | str | None]:
    low_ua, high_ua = fit.interval_ua or (None, None)
    low_level, high_level = fit.interval_levels or (None, None)
    return {"low_ua": low_ua, "high_ua": high_ua, "low_level": low_level, "high_level": high_level}


def holds_a_fitting(folder: Path) -> bool:
    """Whether saving there would replace anything."""
    return any((folder / name).exists() for name in _SAVED_NAMES)


def saved_in(folder: Path) -> FitResult | None:
    """The fitting that a folder holds, unless it is missing or damaged."""
    try:
        saved = load_fitting(folder / _JSON_NAME)
    except InputError:
        return None
    return None if any(notice.code == "run_damaged" for notice in saved.warnings) else saved


def save(result: FitResult, folder: Path) -> Path:
    """Write fitting.json, electrodes.csv and levels.csv, and return the folder that they went to.

    An earlier fitting's files are replaced only by a fitting that has taken over all its levels. Any other goes
    to a folder of its own inside.
    """
    if holds_a_fitting(folder) and not _continues(result, saved_in(folder)):
        folder = folder / result.fitting
    save_json(result, folder / _JSON_NAME)
    for name, table in fitting_tables(result).items():
        write_tables(folder / f"{name}.csv", {name: table})
    return folder


def _continues(result: FitResult, earlier: FitResult | None) -> bool:
    if earlier is None or result.resumes is None or result.listener != earlier.listener:
        return False
    return _runs(earlier) <= _runs(result)


def _runs(result: FitResult) -> set[str | None]:
    return {level.run for fit in result.all_fits() for level in fit.levels}
