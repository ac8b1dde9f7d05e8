"""The engine's tuned constants, the studies that bear on them, and the other values that are worth a try."""

import ast
import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

ENGINE = Path(__file__).parents[2] / "engine"

_WAVES = ("rigs-no-controls", "rigs-no-response")
_STEADY = ("rigs-assr", "rigs-no-response")
# The longest key that begins a constant's full name applies. Where there are two studies, the first shows what a
# value does to responses, and the second what it does to false flags.
_STUDIES = {
    "artifact.auto.": ("ffr", "artifact-alone"),
    "artifact.auto._SLOW_": _STEADY,
    "artifact.average_pulse.": ("ffr", "artifact-alone"),
    "artifact.blinks.": ("acc-64",),
    "artifact.dss.": ("sixteen-phases", "dss-artifact-alone"),
    "artifact.lag_model.": _WAVES,
    "artifact.neutralised.": ("ffr",),
    "artifact.steady_state.": _STEADY,
    "artifact.tail_search.": _STEADY,
    "artifact.wave_": _WAVES,
    "epochs.grid.": _WAVES,
    "epochs.grid._LEVEL_SKIPS": ("acfr-8", "transient-artifact-alone"),
    "epochs.regression.": _STEADY,
    "epochs.table.": ("acfr-8", "noise"),
    "measures.abr.": ("abr",),
    "measures.acc.": ("acc-8", "transient-artifact-alone"),
    "measures.acfr.": ("acfr-8", "transient-artifact-alone"),
    "measures.across_frequencies.": _STEADY,
    "measures.assr": _STEADY,
    "measures.peaks.": ("rigs-no-controls",),
    "measures.pulse_series.": ("acfr-8", "transient-artifact-alone"),
    "measures.reference_check.": ("ffr", "artifact-alone"),
    "measures.steady_origin.": _STEADY,
    "measures.wave_origin.": ("rigs-no-controls", "rigs-fast-pulses"),
    "model.cortex.": ("sounds", "sounds-no-response"),
    "model.pulse_mean.": ("rigs-no-controls",),
    "pulses.": ("rigs-assr",),
    "results.outlook.": ("time-left",),
    "statistics.": ("speed-of-detection", "noise"),
}
# Scaling every number would spoil these. For example, shares would no longer add up to 1.
_OTHER_VALUES = {
    "artifact.average_pulse._NEIGHBOURS": ("np.array([0.8, 1.0, 1.25])", "np.array([0.4, 1.0, 2.25])"),
    "artifact.blinks._STRETCHES": ("(0.8, 1.0, 1.25)", "(0.4, 1.0, 2.25)"),
    "artifact.wave_prior._BUMP_SHARES": ("(0.5, 0.35, 0.15)", "(0.1, 0.3, 0.6)"),
    "model.cortex._N1": ("(1.0, 0.095)", "(1.0, 0.38)"),
    "measures.abr._WAVES": tuple(
        f"{{name: each._replace(low_pass_hz={factor} * each.low_pass_hz) for name, each in VALUE.items()}}"
        for factor in (0.5, 2)
    ),
    "results.outlook._TIMES_S": tuple(f"np.append(np.geomspace(5, 20_000, {n}), 1e9)" for n in (24, 96)),
    "statistics.boundary._EFFECTS": ("VALUE / 2", "VALUE * 2"),
    "statistics.boundary._STAKES": ("np.array([0.5, 0.3, 0.2])", "np.array([0.1, 0.2, 0.7])"),
}
_UNIT = re.compile(r"_(S|MS|HZ|UV|DB)$")


class Tuned(NamedTuple):
    """A constant whose comment has the word "tuned"."""

    module: str
    """Within the engine, such as `artifact.auto`."""
    name: str
    value: str
    """As source text."""

    def __str__(self) -> str:
        return f"{self.module}.{self.name}"

    def studies(self) -> tuple[str, ...]:
        """The names of the validation studies that bear on it."""
        return _STUDIES.get(max(filter(str(self).startswith, _STUDIES), key=len, default=""), ())

    def other_values(self) -> tuple[str, ...]:
        """A smaller and a larger value, as source text."""
        return _OTHER_VALUES.get(str(self)) or (self._scaled(0.5), self._scaled(2))

    def _scaled(self, factor: float) -> str:
        tree = ast.parse(self.value)
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and isinstance(number := node.value, int | float):
                scaled = number * factor
                if isinstance(number, int):
                    node.value = max(1, round(scaled))
                elif not _UNIT.search(self.name) and (number < 1 <= scaled or scaled <= 1 < number):
                    # A share must stay under 1 and a factor over 1, so either goes halfway there.
                    node.value = round((number + 1) / 2, 6)
                else:
                    node.value = scaled
        return ast.unparse(tree)


def tuned_constants() -> Iterator[Tuned]:
    """A constant's comment is on its own lines, or directly above them. Without either, it shares the one before."""
    for path in sorted(ENGINE.rglob("*.py")):
        source = path.read_text(encoding="utf-8")
        lines, module = source.splitlines(), ".".join(path.relative_to(ENGINE).with_suffix("").parts)
        comment = ""
        for node in ast.parse(source).body:
            if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
                above = takewhile(lambda line: line.startswith("#"), reversed(lines[: node.lineno - 1]))
                around = [*above, *lines[node.lineno - 1 : node.end_lineno]]
                shared = comment if lines[node.lineno - 2] else ""
                comment = "".join(line.partition("#")[2] for line in around) or shared
                if "tuned" in comment.lower():
                    yield Tuned(module, defined_name(node), ast.unparse(node.value))


def defined_name(node: ast.stmt) -> str:
    """The name that a statement assigns to or defines, or else an empty string."""
    if isinstance(node, ast.Assign | ast.AnnAssign):
        return ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
    return node.name if isinstance(node, ast.FunctionDef) else ""
