"""Opens a page in headless Chromium."""

import subprocess

from tests.conftest import tool


def rendered(url, folder):
    """The document once its scripts have run, and what they wrote to the console."""
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage"]
    flags += ["--disable-background-networking", "--disable-component-update", "--no-first-run"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    flags += [f"--user-data-dir={folder / 'profile'}", "--enable-logging=stderr"]
    command = [tool("chromium"), *flags, "--virtual-time-budget=5000", "--dump-dom", url]
    result = subprocess.run(
        command, capture_output=True, encoding="utf-8", errors="replace", check=True
    )
    return result.stdout, [line for line in result.stderr.splitlines() if ":CONSOLE" in line]
