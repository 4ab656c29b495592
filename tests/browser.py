"""A real browser, driven over its DevTools pipe."""

import base64
import io
import json
import os
import shutil
import subprocess
import time
from contextlib import contextmanager

import pytest
from matplotlib.image import imread
from support import running

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="chromium is not on PATH")
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe"
)


class Page:
    """One tab, driven over the DevTools pipe."""

    def __init__(self, process):
        self.process, self.session, self.errors, self.unread = process, {}, [], b""
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        self.call("Runtime.enable")

    def call(self, method, **params):
        self.process.stdin.write(json.dumps({"id": 1, "method": method, "params": params, **self.session}).encode())
        self.process.stdin.write(b"\0")
        self.process.stdin.flush()
        while True:
            while b"\0" not in self.unread:
                chunk = self.process.stdout.read1()
                assert chunk, "Chromium has ended"
                self.unread += chunk
            body, self.unread = self.unread.split(b"\0", 1)
            reply = json.loads(body)
            if reply.get("method") == "Runtime.exceptionThrown":
                self.errors.append(reply)
            if "id" in reply:
                return reply["result"]

    def value(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"].get("value")

    def text(self, name):
        return self.value(f"document.getElementById('{name}')?.textContent") or ""

    def wait_for(self, name, text, meanwhile=lambda: None):
        deadline_s = time.monotonic() + 120
        while text not in self.text(name):
            assert time.monotonic() < deadline_s and not self.errors, (self.errors, self.text(name))
            meanwhile()
            time.sleep(0.05)

    def resize(self, width, height, scale=1):
        self.call(
            "Emulation.setDeviceMetricsOverride",
            width=width,
            height=height,
            deviceScaleFactor=scale,
            mobile=width < 700,
        )

    def point(self, name, x, y, kind="mouseMoved", **fields):
        """Move the mouse to a place within an element, or do something there."""
        left, top = self.value(f"(box => [box.x, box.y])(document.getElementById('{name}').getBoundingClientRect())")
        self.call("Input.dispatchMouseEvent", type=kind, x=left + x, y=top + y, **fields)

    def after_paint(self):
        """Wait until the page has handled what was done to it."""
        painted = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
        self.call("Runtime.evaluate", expression=painted, awaitPromise=True)

    def click(self, name):
        self.value(f"document.getElementById('{name}').click()")

    def pixels(self, name):
        """A canvas, as [row, column, colour]."""
        url = self.value(f"document.getElementById('{name}').toDataURL()")
        return 255 * imread(io.BytesIO(base64.b64decode(url.partition(",")[2])))[..., :3]

    def save(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))


@contextmanager
def browser(folder):
    flags = FLAGS.split() + (["--no-sandbox"] if os.geteuid() == 0 else [])
    # Chromium reads commands from descriptor 3 and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", CHROMIUM, *flags]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*command, f"--user-data-dir={folder}"], **pipes) as process:
        try:
            page = Page(process)
            page.resize(1200, 870)
            yield page
        finally:
            process.terminate()


@contextmanager
def dashboard(endpoint, port):
    with running("dashboard", endpoint, "--port", port) as process:
        assert f"http://127.0.0.1:{port}/" in process.stderr.readline()
        yield process
