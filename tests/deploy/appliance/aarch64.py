"""The daemon under an emulated aarch64 Python gives this machine's estimates."""

import json
import os
import shlex
import subprocess
import sys
from functools import partial

from edge.plans import PlanFile
from hal.files import Recording
from protocol import BlockSender, Client
from tests.deploy.appliance import supplies as shared
from tests.deploy.appliance.supplies import assert_same_estimates, run

say = partial(shared.say, "aarch64")

PATIENCE_S = 600


def emulated_python(supplies):
    """A script that stands for the interpreter, so that the daemon can start its second process too."""
    root = supplies.debian(
        "debian-arm64", "--variant=extract", "--arch=arm64", "--include=python3,libstdc++6"
    )
    wheels, folder = supplies.wheels("tree", "aarch64", "--extras", "lsl"), supplies.fresh_folder("aarch64")
    platforms = [f"--platform=manylinux_2_{glibc}_aarch64" for glibc in range(17, 36)]
    target = [
        "--target",
        folder / "site",
        "--platform=manylinux2014_aarch64",
        *platforms,
        "--python-version=3.11",
    ]
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        *target,
        "--only-binary=:all:",
        "--no-index",
        "-f",
        wheels,
        "evokd[lsl]",
    )
    python = folder / "python"
    settings = {
        "PYTHONHOME": root / "usr",
        "PYTHONPATH": folder / "site",
        "NUMBA_CACHE_DIR": folder / "kernels",
    }
    emulator = [
        "qemu-aarch64-static",
        "-cpu",
        "cortex-a72",
        "-L",
        root,
        "-0",
        python,
        root / "usr/bin/python3.11",
    ]
    words = ["env", *(f"{name}={value}" for name, value in settings.items()), *map(str, emulator)]
    python.write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
    python.chmod(0o755)
    return python


def largest_difference_uv(found, expected):
    pairs = zip(found["estimates"], expected["estimates"], strict=True)
    return max(abs((ours["amplitude_uv"] or 0) - (theirs["amplitude_uv"] or 0)) for ours, theirs in pairs)


def trial(supplies):
    python = emulated_python(supplies)
    assert run(python, "-c", "import platform; print(platform.machine())").strip() == "aarch64"
    evokd, state = [python, "-P", "-m", "edge.cli.main"], f"--state-dir={python.parent / 'state'}"
    findings = json.loads(run(*evokd, "check", "--json", state))["findings"]
    (lsl,) = [each for each in findings if each["subject"] == "LSL"]
    assert (lsl["level"], "build liblsl for aarch64" in lsl["message"]) == ("warning", True), lsl
    say(f"`evokd check` says: {lsl['message']}")

    ports = [f"--{name}=tcp://127.0.0.1:*" for name in ("samples", "publish", "control")]
    recordings, expected = supplies.recordings(), supplies.analysed("full-rate")
    with (
        open(python.parent / "daemon.log", "w") as log,
        subprocess.Popen(
            [*evokd, "serve", "--json", state, *ports], stdout=subprocess.PIPE, stderr=log
        ) as daemon,
    ):
        try:
            endpoints = json.loads(daemon.stdout.readline())
            with (
                Client(endpoints["control"], timeout_s=PATIENCE_S) as client,
                BlockSender(endpoints["samples"], timeout_s=PATIENCE_S) as sender,
            ):
                client.start(PlanFile.load(recordings / "full-rate.toml").plan, record=True)
                for block in Recording(recordings / "full-rate.bdf").blocks():
                    sender.send(block)
                client.wait_for_sample(block.next_sample, stall_s=PATIENCE_S)
                found = client.stop().model_dump(mode="json")
                assert client.request("show", run="latest")["results"]["estimates"] == found["estimates"]
        finally:
            daemon.terminate()
    assert_same_estimates(found, expected)
    difference = f"{1000 * largest_difference_uv(found, expected):.2g} nV"
    count = len(found["estimates"])
    say(
        f"{count} estimates have the same flags as on {os.uname().machine}, and amplitudes within {difference}"
    )
