"""An emulated Debian box with no network. Commands reach it over its second serial port."""

import json
import shlex
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from tests.deploy.appliance.supplies import run

_PACKAGES = "systemd-sysv,udev,dbus,python3-venv,linux-image-cloud-amd64,iproute2,procps,sudo"
_AGENT_UNIT = """[Service]
ExecStart=/usr/bin/python3 /usr/local/lib/guest.py agent
Restart=always
"""
_LONGEST_COMMAND_S = 40 * 60


class Box:
    """It has the users `owner`, who may use sudo, and `visitor`. `files` are copied to /srv by their keys."""

    def __init__(self, supplies, name, files):
        self._folder, self._qemu = supplies.fresh_folder(name), None
        self._debian = supplies.debian("debian-amd64", "--variant=minbase", f"--include={_PACKAGES}")
        root = self._folder / "root"
        run("cp", "-a", self._debian, root)
        for target, source in files.items():
            shutil.copytree(source, root / "srv" / target)
        run("chmod", "-R", "a+rX", root / "srv")
        shutil.copyfile(Path(__file__).with_name("guest.py"), root / "usr/local/lib/guest.py")
        (root / "etc/systemd/system/agent.service").write_text(_AGENT_UNIT)
        (root / "etc/systemd/system/multi-user.target.wants/agent.service").symlink_to("../agent.service")
        (root / "etc/sudoers.d/owner").write_text("owner ALL=(ALL) NOPASSWD: ALL\n")
        (root / "etc/hostname").write_text("box\n")
        (root / "etc/hosts").write_text("127.0.0.1 localhost box\n")
        (root / "etc/resolv.conf").write_text("")
        for user in ("owner", "visitor"):
            run("useradd", "--root", root, "--create-home", "--shell", "/bin/bash", user)
        run("mkfs.ext4", "-q", "-d", root, self._folder / "disk", "12G")
        shutil.rmtree(root)

    def __enter__(self):
        self.boot()
        return self

    def __exit__(self, kind, *_):
        try:
            if kind is AssertionError:
                print(self.sh("journalctl -b -n 80 -u 'evokd*' --no-pager"), flush=True)
                self.sh("sync")
        finally:
            self.pull_the_plug()

    def boot(self, kernel_options="", clock="utc"):
        with tempfile.TemporaryDirectory() as short, socket.socket(socket.AF_UNIX) as listener:
            listener.bind(f"{short}/serial")
            listener.listen()
            listener.settimeout(60)
            machine = "-accel tcg -cpu Nehalem -m 1536 -nic none -display none -monitor none -no-reboot"
            self._qemu = subprocess.Popen(
                [
                    *("qemu-system-x86_64", *machine.split(), "-rtc", f"base={clock}"),
                    *("-kernel", self._debian / "vmlinuz", "-initrd", self._debian / "initrd.img"),
                    *("-append", f"root=/dev/vda rw console=ttyS0 {kernel_options}"),
                    *("-drive", "file=disk,format=raw,if=virtio"),
                    *("-chardev", "file,id=console,path=console.log,append=on", "-serial", "chardev:console"),
                    *("-serial", f"unix:{short}/serial"),
                ],
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
            )
            with listener.accept()[0] as connection:
                connection.settimeout(_LONGEST_COMMAND_S)
                self._line = connection.makefile("rwb")
        while b"agent is listening" not in (line := self._line.readline()):
            assert line, "the emulator ended; see console.log"

    def pull_the_plug(self):
        """Whatever the box had not yet written to its disk is gone."""
        self._qemu.kill()
        self._qemu.wait()

    def attempt(self, command, user="root"):
        """The exit code, stdout and stderr of a shell command."""
        if user != "root":
            command = f"runuser --login {user} --command {shlex.quote(command)}"
        self._line.write(json.dumps(command).encode() + b"\n")
        self._line.flush()
        return json.loads(self._line.readline())

    def sh(self, command, user="root"):
        code, out, errors = self.attempt(command, user)
        assert code == 0, f"{command}: exit {code}\n{out[-3000:]}{errors[-3000:]}"
        return out

    def json(self, command, user="owner"):
        return json.loads(self.sh(f"{command} --json", user))

    def unit(self, name, key):
        return self.sh(f"systemctl show {name} --value -p {key}").strip()

    def wait_until(self, condition, what, within_s=20 * 60):
        deadline_s = time.monotonic() + within_s
        while not (outcome := condition()):
            assert time.monotonic() < deadline_s, f"waited in vain until {what}"
            time.sleep(5)
        return outcome

    def wait_for_service(self):
        self.wait_until(lambda: self.unit("evokd", "ActiveState") == "active", "the service is ready")

    def replayed(self, name):
        """The id and results of a recorded run over one of the supplies' recordings."""
        path = f"/srv/recordings/{name}"
        run_id = self.json(f"evokd start {path}.toml --record --label {name}")["run"]
        sent = self.json(f"evokd replay {path}.bdf --flat-out")
        self.wait_until(
            lambda: self.json("evokd status")["next_sample"] == sent["next_sample"], "all has arrived"
        )
        return run_id, self.json("evokd stop")
