"""A kernel gives the right answer whatever has happened to its cache."""

import importlib.util
import random
import sys

import numba
import numpy as np
import pytest

from protocol.kernels import Float64s1D, bound, kernel

DAMAGE = {
    "emptied": lambda content: b"",
    "halved": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "noise": lambda content: random.Random(0).randbytes(len(content)),
    "a hole": lambda content: content[:900] + bytes(len(content[900:1100])) + content[1100:],
}


@pytest.fixture
def declare(tmp_path, monkeypatch):
    """Declares one kernel afresh, as a new process would, and says whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "made_up.py").write_text("def triple(x: int):\n    return 3 * x\n")
    spec = importlib.util.spec_from_file_location("made_up", tmp_path / "made_up.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    monkeypatch.setitem(sys.modules, "made_up", module)

    def was_cached():
        compiled = kernel(numba)(module.triple)
        assert compiled(14) == 42
        return bool(compiled.stats.cache_hits)

    return was_cached


@pytest.mark.parametrize(
    ("suffix", "damage"), [*(("nbc", name) for name in DAMAGE), *(("nbi", name) for name in list(DAMAGE)[:4])]
)
def test_a_damaged_file_is_compiled_again_and_replaced(declare, tmp_path, suffix, damage):
    assert (declare(), declare()) == (False, True)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert (declare(), declare()) == (False, True)


def test_a_cache_that_cannot_be_written_costs_only_time(declare, tmp_path):
    declare()
    (index,) = tmp_path.rglob("*.nbi")
    index.unlink()
    index.mkdir()
    assert (declare(), declare()) == (False, False)


def test_a_kernel_is_compiled_when_declared_and_never_for_other_types():
    @kernel(numba)
    def total(values: Float64s1D, ends: tuple[int, int]):
        return values[ends[0] : ends[1]].sum()

    assert len(total.signatures) == 1
    assert total(np.arange(5.0), (1, 3)) == 3
    with pytest.raises(TypeError, match="No matching definition"):
        total(np.arange(5), (1, 3))
    assert bound(total, np.arange(5.0))((1, 3)) == 3
    with pytest.raises(TypeError, match="total takes"):
        bound(total, np.arange(5))


def test_a_kernel_that_allocates_must_say_so():
    def ones(count: int):
        return np.ones(count).sum()

    assert kernel(numba, allocates=True)(ones)(3) == 3
    with pytest.raises(numba.TypingError):
        kernel(numba)(lambda: np.empty(3).size)
