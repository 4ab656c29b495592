"""Follow the tutorial in fresh environments outside the source tree: from a wheel, and from a git URL.

    .venv/bin/python scripts/qualify_install.py

The git URL gives the latest commit. It takes some minutes, since each environment compiles its own kernels.
"""

import importlib
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "tests" / "virtual_time")]
check_the_tutorial = importlib.import_module("test_manual").check_the_tutorial

with tempfile.TemporaryDirectory() as scratch:
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", scratch, ROOT], check=True)
    (wheel,) = Path(scratch).glob("*.whl")
    git_url = ROOT.as_uri().replace("file://", "git+file://localhost")  # an older pip needs the host
    for name, source in ("wheel", wheel.as_uri()), ("git", git_url):
        folder = Path(scratch, name)
        venv.create(folder / "sense", with_pip=True)
        programs = folder / "sense" / "bin"
        subprocess.run([programs / "pip", "install", "--quiet", f"sdr-sense[pluto] @ {source}"], check=True)
        check_the_tutorial(folder, programs)
        print(f"From {name}: the tutorial ran to its end.", flush=True)
