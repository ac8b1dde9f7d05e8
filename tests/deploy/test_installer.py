"""The installer's own logic, with tiny stand-in wheels. check_packaging.sh installs the real thing."""

import hashlib
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

INSTALLER = Path(__file__).parents[2] / "deploy" / "install.sh"
STAND_IN = """
import pathlib, sys
def main():
    if sys.argv[1] == "runs":
        print(pathlib.Path(sys.argv[-1], "runs.json").read_text())
    print({version!r})
    return sys.argv[1] == "check" and "misspelt" in pathlib.Path(sys.argv[3]).read_text()
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the installer is for Linux")


def write_wheel(folder, name, version, files, metadata=""):
    info, path = f"{name}-{version}.dist-info", folder / f"{name}-{version}-py3-none-any.whl"
    files = files | {
        f"{info}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{metadata}",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/RECORD": "",
    }
    with zipfile.ZipFile(path, "w") as wheel:
        for file_name, text in files.items():
            wheel.writestr(zipfile.ZipInfo(file_name), text)
    return path


def wheels(tmp_path, version, needs=None):
    folder = tmp_path / f"wheels {version}"
    folder.mkdir(exist_ok=True)
    files = {
        "stand_in.py": STAND_IN.format(version=version),
        f"evokd-{version}.dist-info/entry_points.txt": "[console_scripts]\nevokd = stand_in:main\n",
    }
    write_wheel(folder, "evokd", version, files, f"Requires-Dist: {needs}\n" if needs else "")
    return ["--wheels", folder, "--python", sys.executable]


def test_install_twice_upgrade_roll_back_and_uninstall(tmp_path):
    root = tmp_path / "scratch root"

    def installer(*words, code=0):
        done = subprocess.run([INSTALLER, *words, "--root", root], capture_output=True, text=True)
        assert done.returncode == code, done.stderr
        return done.stderr

    def in_use():
        return subprocess.check_output([root / "usr/local/bin/evokd", "--version"], text=True).strip()

    assert "no earlier release" in installer("rollback", code=2)
    installer(*wheels(tmp_path, "1.0"))
    assert "Type=notify" in (root / "etc/systemd/system/evokd.service").read_text()
    config, runs, cache = (
        root / path for path in ("etc/evokd/evokd.toml", "var/lib/evokd/runs.json", "var/cache/evokd/old.nbc")
    )
    for path, text in ((config, "misspelt = 1"), (runs, '{"state": "running"}'), (cache, "")):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert "already" in installer(*wheels(tmp_path, "1.0"))

    assert "a run is going" in installer(*wheels(tmp_path, "2.0"), code=2)
    assert "a run is going" in installer("uninstall", code=2)
    runs.write_text('{"state": "finished"}')
    assert "unchanged" in installer(*wheels(tmp_path, "2.0"), code=2)
    assert (in_use(), cache.exists()) == ("1.0", True)

    config.write_text("# mine")
    installer(*wheels(tmp_path, "2.0"))
    assert (in_use(), cache.exists()) == ("2.0", False)
    installer("rollback")
    assert in_use() == "1.0"

    installer("uninstall")
    installer("uninstall")
    left = {path for path in root.rglob("*") if not path.is_dir() and path.parent != root / "etc"}
    assert left == {config, runs, root / "etc/evokd/bridge.env"}
    assert (config.read_text(), runs.read_text()) == ("# mine", '{"state": "finished"}')


def test_a_dependency_that_differs_from_its_locked_hash_is_refused(tmp_path):
    options = wheels(tmp_path, "1.0", needs="tiny")
    folder, root = options[1], tmp_path / "root"
    digest = hashlib.sha256(write_wheel(folder, "tiny", "1", {"tiny.py": "a = 1"}).read_bytes()).hexdigest()
    (folder / "deploy").mkdir()
    (folder / "deploy/requirements.lock").write_text(f"tiny==1 --hash=sha256:{digest}\n")
    write_wheel(folder, "tiny", "1", {"tiny.py": "a = 2"})
    done = subprocess.run([INSTALLER, *options, "--root", root], capture_output=True, text=True)
    assert (done.returncode, list(root.glob("opt/evokd/releases/*"))) == (2, [])
    assert "DO NOT MATCH THE HASHES" in done.stderr
