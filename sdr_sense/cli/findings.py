"""What ``doctor`` finds: on the terminal, and in a file for a bug report."""

import logging
import platform
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from sdr_sense.files import require_writable, write_text


class Findings(logging.Handler):
    """Prints each finding at once. It also keeps the warnings that it is handed."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.failures = 0
        self.lines: list[str] = []
        self.warnings: list[str] = []

    def line(self, topic: str, finding: str, advice: str | None = None, fatal: bool = False) -> None:
        verdict = "ok" if advice is None else "FAIL" if fatal else "warn"
        self.failures += verdict == "FAIL"
        self.lines.append(f"{verdict:5}{topic:12}{finding}" + (f"\n{'':17}{advice}" if advice else ""))
        print(self.lines[-1], flush=True)

    def emit(self, record: logging.LogRecord) -> None:
        self.warnings.append(f"warning: {record.getMessage()}")


@contextmanager
def findings_saved_to(path: Path | None) -> Iterator[Findings]:
    """The file is written however the checks end."""
    findings, package_log = Findings(), logging.getLogger("sdr_sense")
    if path is not None:
        require_writable(path)
    package_log.addHandler(findings)
    try:
        yield findings
    except BaseException as error:
        findings.lines.append(f"FAIL stopped     {type(error).__name__}: {error}")
        raise
    finally:
        package_log.removeHandler(findings)
        if path is not None:
            write_text(path, "\n".join([*_heading(), "", *findings.lines, "", *findings.warnings, ""]))


def _heading() -> list[str]:
    return [
        f"sdr-sense {version('sdr-sense')}, Python {platform.python_version()}, {platform.platform()}",
        f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC: sdr-sense {shlex.join(sys.argv[1:])}",
    ]
