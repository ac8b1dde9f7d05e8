"""Runs a study in a child process whose engine is imported with one constant rewritten. No file is changed."""

import ast
import multiprocessing
import random
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

from edge.studies.tuning.constants import ENGINE, Tuned, defined_name

if TYPE_CHECKING:
    from edge.studies.validation.study import Observation

_Result = TypeVar("_Result")


def in_child(change: tuple[Tuned, str] | None, function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call a function in a new process. `change` is a constant, and the source text of the value that it has there."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["numba", "scipy.signal", "scipy.stats"]
    )  # which saves each child a second
    with ProcessPoolExecutor(1, context) as pool:
        if change:
            pool.submit(_install, *change).result()
        return pool.submit(function, *arguments).result()


def observe(name: str, seed: int, count: int, quick: bool) -> list["Observation"]:
    """A study goes through its rigs and rates in order, so a few cases are drawn from all of them."""
    from edge.studies.validation import STUDIES, cases

    chosen = cases(STUDIES[name], seed, False, None, None)
    random.Random(seed).shuffle(chosen)
    return [each for case in chosen[:count] for each in STUDIES[name].observe(replace(case, quick=quick))]


def _install(constant: Tuned, value: str) -> None:
    assert "edge.engine" not in sys.modules
    sys.meta_path.insert(0, _Finder(constant, value))


def kernel_files(name: str) -> set[Path]:
    """The files with a kernel that reads this name, even through other constants or functions."""
    readers = [
        (path, node, {getattr(each, "id", None) or getattr(each, "attr", None) for each in ast.walk(node)})
        for path in ENGINE.rglob("*.py")
        for node in ast.parse(path.read_bytes()).body
        if defined_name(node)
    ]
    reached = {name}
    while more := {defined_name(node) for _, node, read in readers if read & reached} - reached:
        reached |= more
    return {path for path, _, read in readers if read & reached and "numba" in read}


class _Finder:
    """An import hook for the constant's module, and for the modules whose kernels hold the constant's value."""

    def __init__(self, constant: Tuned, value: str) -> None:
        self._constant, self._value, self._kernel_files = constant, value, kernel_files(constant.name)

    def find_spec(
        self, module: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(module, path) if module.startswith("edge.engine.") else None
        if spec is None or spec.origin is None:
            return None
        file = Path(spec.origin)
        is_own, is_compiled = module == f"edge.engine.{self._constant.module}", file in self._kernel_files
        if not (is_own or is_compiled):
            return None
        tree = ast.parse(file.read_bytes())
        for node in tree.body if is_own else ():
            if isinstance(node, ast.Assign | ast.AnnAssign) and defined_name(node) == self._constant.name:
                source = self._value.replace("VALUE", f"({self._constant.value})")
                node.value = ast.parse(source, mode="eval").body
        # numba neither reads nor writes its cache for code that comes from no file.
        code = compile(tree, f"<patched {module}>" if is_compiled else file, "exec")
        spec.loader = _Loader(module, spec.origin, code)
        return spec


class _Loader(SourceFileLoader):
    """Hands over ready-made code, so that Python's cache of bytecode is left alone too."""

    def __init__(self, module: str, path: str, code: CodeType) -> None:
        super().__init__(module, path)
        self._code = code

    def get_code(self, fullname: str) -> CodeType:
        return self._code
