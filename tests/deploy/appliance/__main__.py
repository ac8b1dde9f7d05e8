"""Boots Debian 12 in an emulator with no network, and tries the appliance as its owner would.

    python -m tests.deploy.appliance [fresh] [upgrade] [aarch64]

It needs root, the public recordings, a package index, and Debian's mmdebstrap, e2fsprogs, qemu-system-x86 and
qemu-user-static. Emulation is some 20 times slower than the machine, so this says nothing about speed.
"""

import argparse
import contextlib
import shutil
import sys
import tempfile
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.deploy.appliance import aarch64, fresh, upgrade
from tests.deploy.appliance.supplies import Supplies

TRIALS = {"fresh": fresh.trial, "upgrade": upgrade.trial, "aarch64": aarch64.trial}
TOOLS = ("mmdebstrap", "mkfs.ext4", "qemu-system-x86_64", "qemu-aarch64-static")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("trials", nargs="*", metavar="TRIAL", help=f"of {', '.join(TRIALS)} (default: all)")
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[4] / "shared" / "data")
    parser.add_argument("--work-dir", type=Path, help="keep the disks and console logs here")
    args = parser.parse_args()
    if unknown := set(args.trials) - set(TRIALS):
        parser.error(f"there is no trial {unknown.pop()!r}")
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        parser.error(f"{', '.join(missing)} isn't installed")
    if not args.data.is_dir():
        parser.error(f"the public recordings aren't at {args.data}; give --data")
    with contextlib.ExitStack() as stack:
        folder = args.work_dir or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="appliance-")))
        supplies = Supplies(folder.resolve(), args.data)
        pool = stack.enter_context(ThreadPoolExecutor(2))
        outcomes = list(pool.map(lambda name: passes(name, supplies), args.trials or TRIALS))
    print(f"{sum(outcomes)} passed, {outcomes.count(False)} failed")
    return 0 if all(outcomes) else 1


def passes(name, supplies):
    try:
        TRIALS[name](supplies)
    except Exception:
        print(f"FAILED {name}\n{traceback.format_exc()}", flush=True)
        return False
    return True


if __name__ == "__main__":
    sys.exit(main())
