"""A kernel gives the right answer whatever has happened to its cache."""

import importlib.util
import random
import sys

import numba
import pytest

from protocol.kernel_cache import cache_safely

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
    (tmp_path / "made_up.py").write_text("def triple(x):\n    return 3 * x\n")
    spec = importlib.util.spec_from_file_location("made_up", tmp_path / "made_up.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    monkeypatch.setitem(sys.modules, "made_up", module)

    def was_cached():
        kernel = numba.njit(module.triple)
        cache_safely(kernel)
        assert kernel(14) == 42
        return bool(kernel.stats.cache_hits)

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
