"""A hook of the build: notes the commit in a wheel or an sdist, which has no .git to ask later."""

import json
import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class NoteTheCommit(BuildHookInterface):
    """The note is made outside the source tree, which may be read-only or another user's."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        root = Path(self.root)
        # Importing the package would need its dependencies, which a build doesn't have.
        provenance = runpy.run_path(str(root / "protocol" / "provenance.py"))
        # An editable install asks git each time it runs, and an sdist has its note already.
        if version == "editable" or (root / provenance["BUILD_NOTE"]).exists():
            return
        note = Path(self._scratch.name, "note.json")
        note.write_text(json.dumps(provenance["origin_of"](root)._asdict()))
        build_data["force_include"][str(note)] = provenance["BUILD_NOTE"]

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
