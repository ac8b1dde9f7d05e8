"""Different code never reports the same version and commit, and a commit is never guessed."""

import json
import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
from packaging.version import Version

from protocol.provenance import BUILD_NOTE, __version__, origin_of, provenance_of

ROOT = Path(__file__).parents[2]


def git(folder, *words, **options):
    command = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.org", *words]
    return subprocess.check_output(command, text=True, **options).strip()


def commit_all(folder):
    git(folder, "init", "--quiet")
    git(folder, "add", "--all")
    git(folder, "commit", "--quiet", "--message=test")
    return git(folder, "rev-parse", "HEAD")


@pytest.fixture
def tree(tmp_path):
    """A small source tree with the project's own notes for git, and no repository yet."""
    folder = tmp_path / "evokd"
    for name in ("edge/api.py", "hal/amplifier.py", "protocol/adapter.py"):
        (folder / name).parent.mkdir(parents=True)
        (folder / name).write_text("a = 1\n")
    (folder / ".git_archival.txt").write_text("commit: $Format:%H$\n")
    for name in (".gitattributes", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


def test_a_clean_checkout_has_the_plain_version_and_each_change_has_its_own(tree):
    commit = commit_all(tree)
    (tree / "edge/__pycache__").mkdir()
    (tree / "edge/__pycache__/api.pyc").touch()
    (tree / "my notes.txt").touch()
    seen = [provenance_of(tree)]
    assert seen == [(__version__, commit)]
    for name, text in (("edge/new.py", ""), ("edge/api.py", "a = 2\n"), ("edge/api.py", "a = 3\n")):
        (tree / name).write_text(text)
        seen.append(provenance_of(tree))
    assert len({Version(each.version) for each in seen}) == 4
    assert {each.commit for each in seen} == {commit}


def test_the_commit_of_a_surrounding_or_foreign_repository_is_never_taken(tree, monkeypatch):
    commit_all(tree.parent)
    monkeypatch.setenv("GIT_DIR", str(tree.parent / ".git"))  # as within one of git's hooks
    assert provenance_of(tree).commit is None
    assert provenance_of(tree).version.startswith(f"{__version__}+src.")
    monkeypatch.delenv("GIT_DIR")
    (tree / ".git_archival.txt").unlink()  # the packages alone, copied to the top of another project
    commit_all(tree)
    assert provenance_of(tree).commit is None


def test_without_git_the_commit_is_unknown(tree, monkeypatch):
    commit_all(tree)
    monkeypatch.setenv("PATH", str(tree))
    assert provenance_of(tree).commit is None


def test_an_archive_names_its_commit_and_a_later_edit_changes_its_version(tree, tmp_path):
    commit, unpacked = commit_all(tree), tmp_path / "unpacked"
    git(tree, "archive", "--output", tmp_path / "source.zip", "HEAD")
    shutil.unpack_archive(tmp_path / "source.zip", unpacked)
    before = provenance_of(unpacked)
    (unpacked / "edge/api.py").write_text("a = 2\n")
    assert before.commit == commit
    assert provenance_of(unpacked).version != before.version


@pytest.mark.parametrize("built_from_changes", [False, True])
def test_an_installed_copy_reports_what_its_tree_did_until_it_is_edited(tree, tmp_path, built_from_changes):
    (tree / "edge/evokd.py").write_text("b = 1\n")
    commit_all(tree)
    if built_from_changes:
        (tree / "edge/api.py").write_text("a = 2\n")
    site = shutil.copytree(tree, tmp_path / "site-packages", ignore=shutil.ignore_patterns(".*"))
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
    for source, installed in wheel["force-include"].items():
        os.renames(site / source, site / installed)
    (site / BUILD_NOTE).write_text(json.dumps(origin_of(tree)._asdict()))
    assert provenance_of(site) == provenance_of(tree)
    (site / "edge/api.py").write_text("a = 3\n")
    assert provenance_of(site) != provenance_of(tree)


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid() != 0, reason="only root can give files away")
def test_root_learns_the_commit_of_another_users_checkout(tree):
    commit = commit_all(tree)
    for path in (tree, *tree.rglob("*")):
        os.chown(path, 65534, 65534)
    assert provenance_of(tree) == (__version__, commit)


def test_the_manual_says_what_an_upgrade_to_this_version_asks():
    assert f"### To {__version__}\n" in (ROOT / "docs/install.md").read_text()


def version_at(commit):
    stated = tomllib.loads(git(ROOT, "show", f"{commit}:pyproject.toml"))["project"].get("version")
    return (
        stated or re.search(r'__version__ = "(.+)"', git(ROOT, "show", f"{commit}:protocol/provenance.py"))[1]
    )


def test_code_that_differs_from_a_release_has_a_higher_version(shared_data):
    """Each release has a folder beside the public data, which is named after its commit."""
    releases = [path.parent.name for path in shared_data.parent.glob("released/*/surface.txt")]
    try:
        versions = {commit: version_at(commit) for commit in releases}
    except subprocess.CalledProcessError:
        pytest.skip("this copy of the source lacks the releases' history")
    assert versions
    for commit, version in versions.items():
        if git(ROOT, "diff", "--name-only", commit, "--", "edge", "hal", "protocol"):
            assert Version(__version__) > Version(version), "raise __version__ in protocol/provenance.py"
