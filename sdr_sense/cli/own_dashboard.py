"""The dashboard of ``run --dashboard``. It is a process of its own, so that the page cannot hold the sensor up."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from sdr_sense.errors import InputError

_PATIENCE_S = 2.0


@contextmanager
def own_dashboard(endpoint: str, port: int) -> Iterator[str]:
    """Yields the page's address. The process ends when its stdin closes, which it does however this one ends."""
    command = [sys.executable, "-m", "sdr_sense", "dashboard", endpoint, "--port", str(port), "--for-parent"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, start_new_session=True, **pipes) as process:  # type: ignore[call-overload]
        try:
            if not (url := process.stdout.readline().strip()):
                cause = process.stderr.read().strip().removeprefix("sdr-sense: error: ")
                raise InputError(f"the dashboard did not start: {cause}")
            yield url
        finally:
            process.stdin.close()
            try:
                process.wait(_PATIENCE_S)
            except subprocess.TimeoutExpired:
                process.kill()
