"""Results as tidy tables: one row for each observation, one column for each variable."""

from collections.abc import Callable, Iterable
from typing import Any

from pydantic import BaseModel

from edge.findings import Findings
from edge.topography.field import scalp_fields
from protocol.provenance import Provenance
from protocol.results import Condition, Estimate, FieldPower, Notice, SweepPoint
from protocol.results.events import Template, Waveform

Row = dict[str, Any]
Table = tuple[list[str], Iterable[Row]]

_KEY = ["segment", "measure", "channel"]


def with_provenance(table: Table, made_by: Provenance) -> Table:
    """Add the columns `evokd_version` and `evokd_commit`, so that a row copied elsewhere can still be traced."""
    columns, rows = table
    cells = made_by.as_fields()
    return [*columns, *cells], (row | cells for row in rows)


def _of_models(model: type[BaseModel], items: Iterable[BaseModel]) -> Table:
    return [name for name in model.model_fields if name != "peaks"], (item.model_dump() for item in items)


def _segment_cells(names: list[str]) -> Row:
    """The second is no column: it keeps apart names that hold spaces."""
    return {"segments": " ".join(names), "segment_names": names}


def _conditions(findings: Findings) -> Table:
    rows = (
        each.model_dump() | _segment_cells(each.segments) | {"channels": " ".join(each.channels)}
        for each in findings.results.conditions
    )
    return list(Condition.model_fields), rows


def _peaks(findings: Findings) -> Table:
    rows = (
        {**estimate.model_dump(), "peak": name, **peak.model_dump()}
        for estimate in findings.results.estimates
        for name, peak in (estimate.peaks or {}).items()
    )
    return [*_KEY, "peak", "latency_ms", "amplitude_uv", "noise_uv", "detected"], rows


def _group_delays(findings: Findings) -> Table:
    rows = (
        {
            **delay.model_dump(),
            **dict(zip(("low_ms", "high_ms"), delay.interval_ms, strict=True)),
            **_segment_cells(delay.segments),
        }
        for delay in findings.results.group_delays
    )
    return ["measure", "channel", "latency_ms", "low_ms", "high_ms", "segments"], rows


def _history(findings: Findings) -> Table:
    rows = (
        {"time_s": point.time_s, **each.model_dump()}
        for point in findings.history
        for each in point.estimates
    )
    return ["time_s", *(name for name in Estimate.model_fields if name not in ("peaks", "reason"))], rows


def _waveforms(findings: Findings) -> Table:
    columns = [*_KEY, "time_ms", "value_uv"]
    rows = (
        (body.segment, body.measure, channel, round(body.start_ms + point * body.step_ms, 6), value_uv)
        for picture in findings.pictures
        if isinstance(body := picture.body, Waveform)
        for column, channel in enumerate(body.channels)
        for point, value_uv in enumerate(picture.arrays["values_uv"][:, column])
    )
    return columns, (dict(zip(columns, row, strict=True)) for row in rows)


def _field_power_waveforms(findings: Findings) -> Table:
    columns = ["segment", "measure", "time_ms", "field_power_uv", "channel_count"]
    rows = (
        (field.waveform.segment, field.waveform.measure, round(time_ms, 6), power_uv, len(field.channels))
        for field in scalp_fields(findings.pictures, findings.positions_m)
        for time_ms, power_uv in zip(field.times_ms.tolist(), field.power_uv.astype("float32"), strict=True)
    )
    return columns, (dict(zip(columns, row, strict=True)) for row in rows)


def _templates(findings: Findings) -> Table:
    columns = ["segment", "method", "channel", "lag_ms", "average_uv", "fit_uv"]
    rows = (
        (
            body.segment,
            body.method,
            channel,
            lag_ms,
            *(picture.arrays[key][at, column] for key in columns[-2:]),
        )
        for picture in findings.pictures
        if isinstance(body := picture.body, Template)
        for column, channel in enumerate(body.channels)
        for at, lag_ms in enumerate(picture.arrays["lags_ms"])
    )
    return columns, (dict(zip(columns, row, strict=True)) for row in rows)


def _traced(table_of: Callable[[Findings], Table]) -> Callable[[Findings], Table]:
    return lambda findings: with_provenance(table_of(findings), findings.results.made_by())


_PLAIN_TABLES: dict[str, Callable[[Findings], Table]] = {
    "conditions": _conditions,
    "estimates": lambda findings: _of_models(Estimate, findings.results.estimates),
    "peaks": _peaks,
    "group-delays": _group_delays,
    "sweep": lambda findings: _of_models(SweepPoint, findings.results.sweep),
    "field-powers": lambda findings: _of_models(FieldPower, findings.results.field_powers),
    "warnings": lambda findings: _of_models(Notice, findings.results.warnings),
    "history": _history,
    "waveforms": _waveforms,
    "templates": _templates,
    "field-power-waveforms": _field_power_waveforms,
}
TABLES = {name: _traced(table_of) for name, table_of in _PLAIN_TABLES.items()}
