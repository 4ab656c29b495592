"""Builds the SoapySDR driver module into the checkout's ignored ``build`` folder."""

import hashlib
import os
import subprocess
from pathlib import Path

_SOURCE = Path(__file__).resolve().with_name("soapy_driver.cpp")
_FOLDER = _SOURCE.parents[2] / "build" / "emulators"


class BuildError(Exception):
    """The compiler or SoapySDR's headers are missing, or the module does not compile."""


def environment() -> dict[str, str]:
    """The variables under which SoapySDR sees this module and no other. The system's modules broadcast."""
    empty = _FOLDER / "empty"
    module = _FOLDER / hashlib.sha256(_SOURCE.read_bytes()).hexdigest()[:16] / "libemulated.so"
    for folder in (empty, module.parent):
        folder.mkdir(parents=True, exist_ok=True)
    if not module.exists():
        _compile(module)
    return {"SOAPY_SDR_ROOT": str(empty), "SOAPY_SDR_PLUGIN_PATH": str(module.parent)}


def _compile(module: Path) -> None:
    partial = _FOLDER / f"{os.getpid()}.partial"
    advice = "run: sudo apt install g++ libsoapysdr-dev"
    command = ["g++", "-std=c++17", "-O1", "-Wall", "-shared", "-fPIC", str(_SOURCE), "-o", str(partial), "-lSoapySDR"]
    try:
        done = subprocess.run(command, capture_output=True, text=True)
    except FileNotFoundError:
        raise BuildError(f"g++ is missing; {advice}") from None
    if done.returncode:
        raise BuildError(f"the SoapySDR module does not build; {advice}\n{done.stderr}")
    partial.replace(module)
