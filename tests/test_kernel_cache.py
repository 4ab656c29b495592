"""The cache of compiled kernels, on a copy of the few modules that it needs."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

ASK = "from sdr_sense.outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "sdr_sense"
    package.mkdir()
    for name in ("__init__", "errors", "files", "jit", "kernel_cache"):
        shutil.copy(ROOT / "sdr_sense" / f"{name}.py", package)
    kernel = "from sdr_sense.jit import kernel\nfrom sdr_sense.{} import {}\n@kernel\ndef {}():\n    return {}\n"
    (package / "constant.py").write_text("VALUE = 1\n")
    (package / "inner.py").write_text(kernel.format("constant", "VALUE", "inner", "VALUE"))
    (package / "outer.py").write_text(kernel.format("inner", "inner", "outer", "inner()"))
    return package


def result_and_hits(package):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    printed = subprocess.check_output([sys.executable, "-B", "-c", ASK], cwd=package.parent, env=environment)
    return tuple(map(int, printed.split()))


def test_a_change_to_any_source_of_a_kernel_recompiles_it(package):
    assert [result_and_hits(package) for _ in range(2)] == [(1, 0), (1, 1)]
    before = (package / "constant.py").stat()
    (package / "constant.py").write_text("VALUE = 2\n")
    os.utime(package / "constant.py", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert result_and_hits(package) == (2, 0)
    assert len(list(package.rglob("*.kernel"))) == 2


def test_a_damaged_file_is_replaced(package):
    result_and_hits(package)
    for damage in (lambda data: b"", lambda data: data[:-9], lambda data: data[:900] + b"\xff" * 9 + data[909:]):
        for path in package.rglob("*.kernel"):
            path.write_bytes(damage(path.read_bytes()))
        assert result_and_hits(package) == (1, 0)
    assert result_and_hits(package) == (1, 1)
