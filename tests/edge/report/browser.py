"""Headless Chromium, kept off the network."""

import subprocess

from tests.tools import tool


def chromium(folder, url, *more_flags):
    """What it prints. Its profile goes in `folder`. A script's error or a refused resource fails the test."""
    browser = tool("chromium", "chromium-browser", "google-chrome")
    # No name resolves, so that the browser's own services reach nothing.
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    flags += ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    flags += ["--enable-logging=stderr", f"--user-data-dir={folder / 'profile'}", *more_flags]
    done = subprocess.run([browser, *flags, url], capture_output=True, text=True, timeout=120, check=True)
    assert "CONSOLE" not in done.stderr
    return done.stdout
