"""evokd from Python. docs/api.md describes it.

The wheel installs this file as `evokd`. The code lies in the packages `edge`, `hal` and `protocol`.
"""

from importlib.util import find_spec
from pathlib import Path


def _check_packages() -> None:
    """A file of the user's own with one of those names would be imported in its place."""
    for package, own_file in (("protocol", "adapter.py"), ("hal", "amplifier.py"), ("edge", "api.py")):
        spec = find_spec(package)
        folders = list(spec.submodule_search_locations or []) if spec else []
        if spec and not any(Path(folder, own_file).is_file() for folder in folders):
            found = folders[0] if folders else spec.origin
            raise ImportError(
                f"{found} hides evokd's own package '{package}'; rename it, to my_{Path(str(found)).name} say"
            )


_check_packages()

from edge.api import Analysed, analyze, analyze_array, analyze_file, analyze_raw, analyze_study  # noqa: E402
from protocol import InputError, Plan, Results  # noqa: E402

__all__ = [
    "Analysed",
    "InputError",
    "Plan",
    "Results",
    "analyze",
    "analyze_array",
    "analyze_file",
    "analyze_raw",
    "analyze_study",
]
