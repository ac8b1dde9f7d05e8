"""Runs a command under a unit's own system-call filter, as systemd would set it up.

python sandbox.py UNIT COMMAND...
"""

import errno
import os
import socket
import subprocess
import sys
from functools import cache

import pyseccomp


def settings(unit_text, key):
    return [line.partition("=")[2] for line in unit_text.splitlines() if line.startswith(f"{key}=")]


@cache
def groups():
    """systemd's own lists of what each @group holds."""
    listing = subprocess.run(
        ["systemd-analyze", "syscall-filter"], capture_output=True, text=True, check=True
    )
    found = {}
    for line in listing.stdout.splitlines():
        if line.startswith("@"):
            members = found[line.strip()] = []
        elif line.startswith("#"):  # calls that are in no group follow
            members = []
        elif line.strip() and not line.strip().startswith("#"):
            members.append(line.strip())
    return found


def expand(names):
    return {call for name in names for call in (expand(groups()[name]) if name[0] == "@" else [name])}


def allowed_calls(unit_text):
    calls = expand(["@default"])
    for line in settings(unit_text, "SystemCallFilter"):
        named = expand(line.lstrip("~").split())
        calls = calls - named if line.startswith("~") else calls | named
    return calls


def confine(unit_text):
    families = {getattr(socket, name) for name in settings(unit_text, "RestrictAddressFamilies")[0].split()}
    by_family = pyseccomp.SyscallFilter(pyseccomp.ALLOW)
    for family in set(range(64)) - families:
        by_family.add_rule(
            pyseccomp.ERRNO(errno.EAFNOSUPPORT), "socket", pyseccomp.Arg(0, pyseccomp.EQ, family)
        )
    refusal = getattr(errno, settings(unit_text, "SystemCallErrorNumber")[0])
    by_call = pyseccomp.SyscallFilter(pyseccomp.ERRNO(refusal))
    for call in allowed_calls(unit_text):
        if pyseccomp.resolve_syscall(pyseccomp.Arch.NATIVE, call) >= 0:
            by_call.add_rule(pyseccomp.ALLOW, call)
    # glibc falls back on clone only if clone3 is missing, which is how RestrictNamespaces refuses it.
    by_family.add_rule(pyseccomp.ERRNO(errno.ENOSYS), "clone3")
    by_family.load()
    by_call.load()


if __name__ == "__main__":
    with open(sys.argv[1]) as unit:
        confine(unit.read())
    os.execv(sys.argv[2], sys.argv[2:])
