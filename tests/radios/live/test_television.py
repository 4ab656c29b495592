"""Hopping over a TV plan, with signals far below the noise."""

import os
import subprocess

import pytest
from emulated import until
from support import SHARED, needs_shared, sensor_for

ERROR = 20e-6


@needs_shared
@pytest.mark.parametrize(
    ("band", "stop", "standard", "feature", "center_hz", "width_hz", "snr_db"),
    [("tv-us", "494M", "atsc", "atsc", 479e6, 6e6, -21), ("tv-eu", "502M", "dvbt-8k", "dvb-t", 482e6, 8e6, -12)],
)
def test_gnu_radios_signal_is_never_idle_and_the_rest_is(
    pluto, tmp_path, band, stop, standard, feature, center_hz, width_hz, snr_db
):
    command = [
        "/usr/bin/python3",
        SHARED / "air/broadcast.py",
        standard,
        tmp_path / "tv",
        "--seconds=0.3",
        "--guard=1/32",
    ]
    if (done := subprocess.run(command, capture_output=True)).returncode:
        pytest.skip("GNU Radio is not installed")
    os.truncate(tmp_path / "tv", 8 * 300 * (8192 + 256))  # whole symbols, since it is played in a loop
    sent = {
        "file": str(tmp_path / "tv"),
        "rate_hz": float(done.stdout) * (1 + ERROR),
        "center_hz": center_hz * (1 + ERROR),
    }
    pluto.send("air", sources=[{**sent, "width_hz": width_hz, "snr_db": snr_db}], noise_db=1)
    with sensor_for("--radio", pluto.device, "--band", band, "--stop", stop) as sensor:
        seen = until(sensor.decisions(), lambda d: d.idle == [0, 2, 3] and d.vetoes == {feature: [1]}, most=60)
    assert all(1 not in decision.idle for decision in seen)
