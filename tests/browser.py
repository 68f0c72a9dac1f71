"""Opens pages in headless Chromium."""

import base64
import json
import os
import subprocess
from contextlib import suppress

from tests.conftest import tool
from tests.daemon.clients import wait_for


def _command(folder):
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage"]
    flags += ["--disable-background-networking", "--disable-component-update", "--no-first-run"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
    return [tool("chromium"), *flags, f"--user-data-dir={folder / 'profile'}"]


def rendered(url, folder):
    """The document once its scripts have run, and what they wrote to the console, west of UTC."""
    flags = ["--enable-logging=stderr", "--virtual-time-budget=5000", "--dump-dom", url]
    result = subprocess.run(
        _command(folder) + flags,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        check=True,
        env=os.environ | {"TZ": "America/St_Johns"},
    )
    return result.stdout, [line for line in result.stderr.splitlines() if ":CONSOLE" in line]


class Browser:
    """One tab, driven through the DevTools protocol."""

    def __init__(self, folder, time_zone="Asia/Kathmandu"):
        """The zone is 5 h 45 min from UTC, so that a page which uses it shows."""
        # Chromium takes commands on descriptor 3, and answers on 4.
        shell = ["sh", "-c", 'exec "$@" --remote-debugging-pipe 3<&0 4>&1 <&- >/dev/null', "sh"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self._process = subprocess.Popen(shell + _command(folder), bufsize=0, **pipes)
        self._received, self._count, self._tab = b"", 0, {}
        self.console, self.requests = [], []
        target = self.call("Target.createTarget", url="about:blank")
        self._tab = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")
        self.call("Emulation.setTimezoneOverride", timezoneId=time_zone)

    def call(self, method, **params):
        self._count += 1
        message = {"id": self._count, "method": method, "params": params} | self._tab
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while (reply := self._receive()).get("id") != self._count:
            if reply.get("method") == "Network.requestWillBeSent":
                self.requests.append(reply["params"]["request"]["url"])
            elif reply.get("method", "").endswith(("entryAdded", "APICalled", "exceptionThrown")):
                self.console.append(reply["params"])
        assert "error" not in reply, reply
        return reply["result"]

    def open(self, path):
        """A report, once its plots are drawn."""
        self.call("Page.navigate", url=path.as_uri())
        last = "[...document.querySelectorAll('.plots > div')].at(-1)"
        wait_for(lambda: self.evaluate(f"location.href == {path.as_uri()!r} && !!{last}?.data"))

    def resize(self, width, height, mobile=False):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": mobile}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def evaluate(self, expression):
        found = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def text(self, selector="body"):
        shown = self.evaluate(f"document.querySelector({selector!r})?.innerText ?? ''")
        return " ".join(shown.split())

    def shows(self, selector, text):
        """Waits for it."""
        try:
            wait_for(lambda: text in self.text(selector))
        except AssertionError:
            raise AssertionError(f"no {text!r} in {self.text(selector)!r}") from None

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))

    def close(self):
        with self._process, suppress(AssertionError):
            self._tab = {}
            self.call("Browser.close")

    def _receive(self):
        while b"\0" not in self._received:
            self._received += (data := os.read(self._process.stdout.fileno(), 2**20))
            assert data, "the browser has ended"
        message, _, self._received = self._received.partition(b"\0")
        return json.loads(message)
