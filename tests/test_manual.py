"""Every command in the README and the tutorial that needs no radio, in the order and the words of the page."""

import os
import re
import shlex
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import pytest
from emulated import require, require_c
from support import ROOT, free_port, line_with

LONGEST_S = 400
NEEDS_A_RADIO = re.compile(r"192\.168\.|driver=uhd|^rtl_sdr")
SET_UP = re.compile(r"^(scripts/test|\. \.venv/bin/activate|sudo apt install|python3 -m venv|\. sense/bin|pip install)")
BLOCKS = re.compile(r"^```python\n(?P<python>.*?)^```|^    (?P<shell>[^\n]+)", re.MULTILINE | re.DOTALL)
# Installing while other tests run would break them, so scripts/test has done it.
RUN_SCRIPT = shlex.quote(str(ROOT / "scripts/run")) if (ROOT / ".venv/installed-pluto").exists() else "sdr-sense run"
PROGRAMS = Path(sys.executable).parent
PAGES = "README.md", "docs/tutorial.md"


class Ports(NamedTuple):
    """In place of the defaults, which a sensor on this machine may have."""

    stream: int
    claims: int
    pluto: int

    def into(self, text):
        for default, port in zip((5556, 5558, 30431), self, strict=True):
            text = re.sub(rf"\b{default}\b", str(port), text)
        return text

    def options_for(self, command):
        if "emulate pluto" in command:
            return f" --port {self.pluto} --control-port 0"
        if re.match("sdr-sense (listen|dashboard)", command):
            return f" {self.stream}"
        is_run = re.match("sdr-sense run|scripts/run", command)
        return f" --publish {self.stream}" * bool(is_run) + " --port 0" * ("--dashboard" in command)


@contextmanager
def shell(command, folder, programs):
    """As in a terminal in which the environment is activated."""
    path = f"{programs}{os.pathsep}{os.environ['PATH']}"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    environment = {**os.environ, "PATH": path, "PYTHONUNBUFFERED": "1"}
    with subprocess.Popen(["sh", "-c", f"exec {command}"], cwd=folder, env=environment, **pipes) as process:
        limit = threading.Timer(LONGEST_S, process.kill)  # so that a line that never comes fails the test
        limit.start()
        try:
            yield process
        finally:
            limit.cancel()
            with suppress(ProcessLookupError):
                process.kill()


def to_its_end(process):
    output = process.communicate(timeout=2 * LONGEST_S)[0]  # after its own limit, so that the output is shown
    assert process.returncode == 0 and "Traceback" not in output, (process.args, output[-4000:])
    return output


def signs_of_life(command):
    """What a command that goes on running prints once it works."""
    if "emulate" in command:
        return ["--radio"]
    if command.startswith("./subscriber"):
        return ["may use, in MHz: 86"]
    return ["Sensing ", " idle"]


def follow(page, folder, programs=PROGRAMS):
    """Do what a page says with the programs in a folder, and return all that was printed."""
    ports, printed = Ports(free_port(), free_port(), free_port()), []
    with ExitStack() as terminals:
        for block in BLOCKS.finditer((ROOT / page).read_text()):
            if block["python"]:
                name = re.match(r"# (\w+\.py)", block["python"])
                (folder / (name[1] if name else "example.py")).write_text(ports.into(block["python"]))
                if name:
                    continue
            command, _, remark = (block["shell"] or "python example.py").partition("  #")
            if NEEDS_A_RADIO.search(command) or SET_UP.match(command):
                continue
            typed = ports.into(command).replace("scripts/run", RUN_SCRIPT) + ports.options_for(command)
            process = terminals.enter_context(shell(typed, folder, programs))
            if "until Ctrl-C" in remark or "leave running" in remark:
                printed += [line_with(sign, process.stdout) for sign in signs_of_life(command)]
            if "until Ctrl-C" in remark:
                process.send_signal(signal.SIGINT)
            if "leave running" not in remark:
                printed.append(to_its_end(process))
    return "".join(printed)


def test_the_readme(tmp_path):
    assert re.search(r"^\[\d+(, \d+)*\]$|^\[\]$", follow("README.md", tmp_path), re.MULTILINE)


@pytest.mark.usefixtures("virtual_clock")
def test_the_tutorial_ends_with_a_mac_on_a_named_band_on_an_emulator(tmp_path):
    require("pluto")
    require_c()
    check_the_tutorial(tmp_path)


def check_the_tutorial(tmp_path, programs=PROGRAMS):
    printed = follow("docs/tutorial.md", tmp_path, programs)
    used_mhz = re.findall(r"sending on ([\d.]+) MHz", printed)
    assert len(used_mhz) == 10 and set(used_mhz) <= {f"{867.1 + 0.2 * i:.1f}" for i in range(8)}
    assert "may use, in MHz: 86" in printed
    assert re.search(r"on pluto:.* Watching every sample", printed)
    assert all((tmp_path / name).stat().st_size for name in ("report/history.png", "eu868.png", "eu868.toml"))


@pytest.mark.parametrize("page", PAGES)
def test_the_packages_that_a_page_names_are_those_that_the_tests_run_with(page):
    installed = re.search(r"packages=\((.*)\)", (ROOT / ".ci/run").read_text())[1].split()
    for names in re.findall(r"apt install ([\w .+-]+)", (ROOT / page).read_text()):
        assert set(names.split()) <= set(installed)
