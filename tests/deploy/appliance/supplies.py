"""What the trials are given: a Debian system, offline installs, and recordings with what `analyze` makes of them."""

import json
import shutil
import subprocess
import sys
import threading
import time
from functools import wraps
from pathlib import Path

import numpy as np
import pytest

from edge.daemon.process import EVOKD
from edge.plans import PlanFile
from hal.files import BdfWriter
from hal.simulated import Schedule, SimulatedAmplifier, make_head
from protocol import Block, Stream
from tests.hal.bridges.servers import actiview_bytes

REPOSITORY = Path(__file__).resolve().parents[3]
FIRST_RELEASE = "4c15129"
# Of a number, or of a µV. Epochs are kept as float32, and processors differ in how they add them up.
ROUNDING = 1e-4
ACTIVIEW_RATE_HZ = 4096
PLANS = {
    "ravetools": '[[trial]]\nsegment = [{name = "s", duration_s = 1.0, rate_pps = 200, measures = ["abr"]}]\n',
    "newtest": '[[trial]]\ntrigger = 1\nsegment = [{name = "s", duration_s = 1.0, modulation_hz = 3, '
    'measures = ["assr"]}]\n',
    "actiview": '[montage]\nreference = "Fz"\nipsi = "MaL"\ncontra = "MaR"\n[[trial]]\ntrigger = 5\n'
    'segment = [{name = "s", duration_s = 1.0, rate_pps = 100, modulation_hz = 40, measures = ["assr"]}]\n',
    "full-rate": '[montage]\nreference = "Fz"\nipsi = "MaL"\ncontra = "MaR"\n[[trial]]\ntrigger = 1\nsegment = [\n'
    '{name = "am", duration_s = 0.5, rate_pps = 500, modulation_hz = 40, measures = ["assr", "acc"]},\n'
    '{name = "slow", duration_s = 0.5, rate_pps = 163, measures = ["ffr", "abr"]}]\n',
}
_BEGAN_S = time.monotonic()


def say(trial, text):
    print(f"{(time.monotonic() - _BEGAN_S) / 60:5.1f} min  {trial}: {text}", flush=True)


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{words}: {done.stdout[-2000:]}{done.stderr[-2000:]}"
    return done.stdout


def assert_same_estimates(found, expected):
    """Flags and counts exactly, and numbers to rounding."""

    def rounded(value):
        if isinstance(value, dict):
            return {key: rounded(each) for key, each in value.items()}
        return pytest.approx(value, rel=ROUNDING, abs=ROUNDING) if isinstance(value, float) else value

    assert any(each["epochs"] for each in expected["estimates"]), "there is nothing to compare"
    for ours, theirs in zip(found["estimates"], expected["estimates"], strict=True):
        assert ours == rounded(theirs), f"{ours}\n{theirs}"


def made_once(make):
    """Trials run side by side, and share what they are given."""
    lock, made = threading.RLock(), {}

    @wraps(make)
    def once(*arguments):
        with lock:
            if arguments not in made:
                made[arguments] = make(*arguments)
            return made[arguments]

    return once


class Supplies:
    def __init__(self, folder, data):
        self.folder, self._data = folder, data
        folder.mkdir(parents=True, exist_ok=True)

    def fresh_folder(self, name):
        shutil.rmtree(self.folder / name, ignore_errors=True)
        (self.folder / name).mkdir()
        return self.folder / name

    @made_once
    def debian(self, name, *options):
        """A root file system from this machine's own package sources. It is kept between runs."""
        target = self.folder / name
        if not target.exists():
            lists = [Path("/etc/apt/sources.list"), *Path("/etc/apt/sources.list.d").glob("debian.*")]
            draft = self.fresh_folder(f"{name}.draft")
            run("mmdebstrap", "--quiet", *options, "bookworm", draft, *filter(Path.exists, lists))
            draft.rename(target)
        return target

    @made_once
    def wheels(self, release, arch, *options):
        """The offline install of this tree, or of a commit."""
        tree, target = REPOSITORY, self.fresh_folder(f"wheels-{release}-{arch}")
        if release != "tree":
            tree = self.fresh_folder(f"source-{release}")
            run("git", "-C", REPOSITORY, "archive", "-o", tree / "source.tar", release)
            run("tar", "-xf", "source.tar", cwd=tree)
        box = ["--arch", arch, "--python-version", "3.11", "--python", sys.executable]
        run(tree / "deploy/install.sh", "wheels", target, *box, *options)
        return target

    @made_once
    def recordings(self):
        """A folder with NAME.bdf, NAME.toml and NAME.json for each of `PLANS`, and one as ActiView would send it."""
        folder = self.fresh_folder("recordings")
        for name, plan in PLANS.items():
            (folder / f"{name}.toml").write_text(plan)
        shutil.copyfile(self._data / "bdf.jl/Newtest17-256.bdf", folder / "newtest.bdf")
        values_uv = np.load(self._data / "ravetools/stimulation_signal.npy").astype(np.float32).reshape(-1, 1)
        blocks = {"ravetools": Block(Stream("ravetools", 30_000.0, ("A",), 1.0), 0, values_uv)}
        for name, rate_hz in (("actiview", ACTIVIEW_RATE_HZ), ("full-rate", 262_144)):
            head = make_head("long", channels=3, assr_uv=10, idle_lines=0)
            plan = PlanFile.load(folder / f"{name}.toml").plan
            blocks[name] = SimulatedAmplifier(head, plan, Schedule(epochs=20), rate_hz).record()
        (folder / "actiview.bytes").write_bytes(
            actiview_bytes(blocks["actiview"].counts(), blocks["actiview"].status)
        )
        for name, block in blocks.items():
            with BdfWriter(folder / f"{name}.bdf") as writer:
                writer.write(block)
        for name in PLANS:
            results = run(*EVOKD, "analyze", f"{name}.bdf", "--plan", f"{name}.toml", "--json", cwd=folder)
            (folder / f"{name}.json").write_text(results)
        return folder

    def analysed(self, name):
        return json.loads((self.recordings() / f"{name}.json").read_text())
