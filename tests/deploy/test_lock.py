"""The lock files hold what pyproject.toml asks for, each at one version and with hashes."""

import re
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())
CORE, EXTRAS = SETTINGS["project"]["dependencies"], SETTINGS["project"]["optional-dependencies"]
BUILD = SETTINGS["build-system"]["requires"]
WANTED = {
    "requirements.lock": CORE,
    "requirements-build.lock": BUILD,
    "requirements-lsl.lock": CORE + EXTRAS["lsl"],
    "requirements-tables.lock": CORE + EXTRAS["tables"],
    "requirements-test.lock": CORE
    + BUILD
    + [each for name in EXTRAS.keys() - {"peers"} for each in EXTRAS[name]],
}
# No marker may name the Python or the processor: `pip download` would judge it by the machine that it runs on.
PIN = re.compile(
    r"([\w-]+)==([\w.]+)( ; (?!.*(?:python_\w*version|machine))[^-]+)?(\s+--hash=sha256:[0-9a-f]{64})+"
)


def pins(name):
    """Anything but a comment, another lock file or a hashed pin fails, and so does an address or a path."""
    found = set()
    for line in (ROOT / "deploy" / name).read_text().replace("\\\n", "").splitlines():
        if line.startswith("-r "):
            found |= pins(line.removeprefix("-r "))
        elif not line.startswith("#"):
            match = PIN.fullmatch(line)
            assert match, line
            found.add((match[1], match[2]))
    return found


@pytest.mark.parametrize("name", WANTED)
def test_a_lock_file_meets_the_requirements_and_is_part_of_the_set_that_ci_tests(name):
    versions = dict(pins(name))
    assert len(versions) == len(pins(name))
    assert pins(name) <= pins("requirements-test.lock")
    for wanted in map(Requirement, WANTED[name]):
        if wanted.name != "evokd":
            locked = versions.get(canonicalize_name(wanted.name))
            assert locked is not None, f"{wanted} isn't locked; run deploy/update_lock.sh"
            assert locked in wanted.specifier, f"{wanted} is locked at {locked}; run deploy/update_lock.sh"
