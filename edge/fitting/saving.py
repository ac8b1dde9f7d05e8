"""A fitting as JSON and CSV files."""

from pathlib import Path

from edge.export.tables import Table, write_csv
from edge.storage import files
from protocol.fitting import ElectrodeFit, FitResult, Level


def save_json(result: FitResult, path: Path) -> None:
    """Replace the file in one step, so that a crash leaves the last whole version."""
    path.parent.mkdir(mode=0o750, parents=True, exist_ok=True)
    files.replace(path, result.model_dump_json(indent=2).encode() + b"\n", durable=True)


def fitting_tables(result: FitResult) -> dict[str, Table]:
    """One row for each electrode and burst length, and one for each level that was played."""
    columns = [name for name in ElectrodeFit.model_fields if name not in ("levels", "interval_ua")]
    at = columns.index("threshold_ua") + 1
    electrodes = [
        fit.model_dump() | dict(zip(("low_ua", "high_ua"), fit.interval_ua or (None, None), strict=True))
        for fit in result.electrodes
    ]
    levels = [fit.model_dump() | level.model_dump() for fit in result.electrodes for level in fit.levels]
    return {
        "electrodes": ([*columns[:at], "low_ua", "high_ua", *columns[at:]], electrodes),
        "levels": (["electrode", "burst_pulses", *Level.model_fields], levels),
    }


def save(result: FitResult, folder: Path) -> None:
    """Write fitting.json, electrodes.csv and levels.csv."""
    save_json(result, folder / "fitting.json")
    for name, table in fitting_tables(result).items():
        with (folder / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
            write_csv(file, *table)
