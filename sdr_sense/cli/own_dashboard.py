"""The dashboard of ``run --dashboard``. It is a process of its own, so that the page cannot hold the sensor up."""

import logging
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from sdr_sense.errors import InputError

_PATIENCE_S = 2.0

_log = logging.getLogger(__name__)


@contextmanager
def own_dashboard(endpoint: str, port: int) -> Iterator[str]:
    """Yields the page's address. The process ends when its stdin closes, which it does however this one ends."""
    # -P keeps a user's signal.py in the working folder from standing in for the standard library's.
    command = [sys.executable, "-P", "-m", "sdr_sense", "dashboard", endpoint, "--port", str(port), "--for-parent"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, start_new_session=True, **pipes) as process:  # type: ignore[call-overload]
        try:
            if not (url := process.stdout.readline().strip()):
                cause = process.stderr.read().strip().removeprefix("sdr-sense: error: ")
                raise InputError(f"the dashboard did not start: {cause}")
            threading.Thread(target=_pass_on, args=[process.stderr], daemon=True).start()
            yield url
        finally:
            process.stdin.close()
            try:
                process.wait(_PATIENCE_S)
            except subprocess.TimeoutExpired:
                process.kill()


def _pass_on(lines: Iterable[str]) -> None:
    """Unread, the pipe would fill and freeze the page."""
    with suppress(ValueError):  # closed at the end of the run
        for line in lines:
            _log.warning(f"Dashboard: {line.rstrip()}")
