"""Which evokd this is: the version and the commit that every result records.

Two installations whose code differs never give the same answer. Where the code isn't known to be exactly that
of a commit, the version ends in a digest of the code, as in `0.2.0+src.1f0c3a9be277`.

hatch_build.py runs this file before any dependency is installed, so it imports only the standard library.
"""

import hashlib
import json
import os
import re
import subprocess
from functools import cache
from pathlib import Path
from typing import NamedTuple

__version__ = "0.2.0"

BUILD_NOTE = "protocol/_build.json"
"""A wheel or an sdist has no .git, so its build notes the commit in this file."""

_ARCHIVE_NOTE = ".git_archival.txt"  # `git archive` writes the commit into this file
_PACKAGES = ("edge", "hal", "protocol")
_MOVED_BY_THE_WHEEL = {"edge/evokd.py": "evokd/__init__.py"}  # as pyproject.toml asks
_DIGEST_DIGITS = 12  # 48 bits, so two trees won't share a digest by chance
_GIT_TIMEOUT_S = 30.0  # a checkout on a network drive that has gone mustn't hang every command


class Provenance(NamedTuple):
    """The evokd that made a result. What isn't known is None."""

    version: str | None
    commit: str | None

    def __str__(self) -> str:
        version = f"evokd {self.version}" if self.version else "evokd, version not recorded"
        return f"{version} (commit {self.commit})" if self.commit else f"{version} (commit unknown)"

    def as_fields(self) -> dict[str, str | None]:
        """Under the names that documents and tables use."""
        return {"evokd_version": self.version, "evokd_commit": self.commit}


class CodeOrigin(NamedTuple):
    """The commit that some code came from, and the digest of that commit's code. Either may be unknown."""

    commit: str | None = None
    digest: str | None = None


@cache
def this_evokd() -> Provenance:
    """The evokd that is running. The answer is kept, since the files may change under a running daemon."""
    return provenance_of(Path(__file__).resolve().parents[1])


def provenance_of(root: Path) -> Provenance:
    """The evokd whose packages lie in the folder `root`."""
    origin, digest = origin_of(root), _code_digest(root)
    version = __version__ if digest == origin.digest else f"{__version__}+src.{digest}"
    return Provenance(version, origin.commit)


def origin_of(root: Path) -> CodeOrigin:
    """Where the code in `root` came from. A git repository that merely surrounds it is never asked."""
    try:
        if (root / BUILD_NOTE).exists():
            return CodeOrigin(**json.loads((root / BUILD_NOTE).read_bytes()))
        # Only evokd's own source tree has this file, so the search ends here in any other folder.
        archive_note = (root / _ARCHIVE_NOTE).read_text("ascii")
        if not (root / ".git").exists():
            archived = re.match(r"commit: ([0-9a-f]{40,})", archive_note)
            return CodeOrigin(archived[1] if archived else None)
        commit = _git(root, "rev-parse", "--verify", "HEAD")
        changes = _git(root, "status", "--porcelain", "--untracked-files=all", "--", *_PACKAGES)
        return CodeOrigin(commit, None if changes else _code_digest(root))
    except (OSError, ValueError, TypeError, subprocess.SubprocessError):
        return CodeOrigin()


def _git(root: Path, *words: str) -> str:
    # Naming the repository keeps git from searching the folders above, and lets root read another user's
    # checkout. Without optional locks, git writes nothing there.
    command = ["git", "--no-optional-locks", f"--git-dir={root / '.git'}", f"--work-tree={root}", *words]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    done = subprocess.run(
        command,
        cwd=root,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=True,
        timeout=_GIT_TIMEOUT_S,
    )
    return done.stdout.decode(errors="replace").strip()


def _code_digest(root: Path) -> str:
    """Of the name and content of every file in the packages, apart from caches and hidden files."""
    names = []
    for package in _PACKAGES:
        for folder, subfolders, file_names in os.walk(root / package):
            subfolders[:] = [name for name in subfolders if name != "__pycache__" and name[0] != "."]
            prefix = Path(folder).relative_to(root).as_posix()
            names += [f"{prefix}/{name}" for name in file_names if name[0] != "."]
    digest = hashlib.sha256()
    places = _MOVED_BY_THE_WHEEL | {name: name for name in names if name != BUILD_NOTE}
    for name, place in sorted(places.items()):
        try:
            content = (root / place).read_bytes()
        except OSError:
            continue  # such as an editor's temporary file, which has just gone
        digest.update(os.fsencode(name) + b"\0" + hashlib.sha256(content).digest())
    return digest.hexdigest()[:_DIGEST_DIGITS]
