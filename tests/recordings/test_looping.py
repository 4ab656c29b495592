"""``--loop``."""

import numpy as np
import pytest
from air import RATE_HZ, times_s, user, with_noise
from support import DATA, cli, noise, sense, states

from sdr_sense import InputError

BAND = "--format", "cf32", "--sample-rate", RATE_HZ, "--center", "1G", "--channels", 8, "--channel-width", "100k"


def test_a_loop_is_sensed_as_the_recording_repeated(tmp_path):
    rng, t_s = np.random.default_rng(0), times_s(0.33)
    samples = (1e-3 * with_noise(rng, user(rng, len(t_s), 3, 20) * (t_s > 0.2))).astype(np.complex64)
    samples.tofile(tmp_path / "once.bin")
    np.tile(samples, 4).tofile(tmp_path / "repeated.bin")
    looped = sense("--radio", f"file:{tmp_path}/once.bin", *BAND, "--loop", "--intervals", 30)
    repeated = sense("--radio", f"file:{tmp_path}/repeated.bin", *BAND, "--intervals", 30)
    assert states(looped).tolist() == states(repeated).tolist()
    assert set(states(looped)[-9:, 3]) >= {"I", "B"}
    assert all("replay" in decision.flags for decision in looped)


@pytest.mark.parametrize(
    ("radio", "cause"), [("sim", "only a recording"), (f"file:{DATA / 'spans-v2'}", "cannot be looped")]
)
def test_what_cannot_be_looped_is_refused(radio, cause):
    with pytest.raises(InputError, match=cause):
        sense("--radio", radio, "--loop", "--intervals", 1)


def test_a_loop_keeps_the_calibration_that_a_recording_was_made_with(tmp_path):
    rng = np.random.default_rng(0)
    for name, power in ("quiet", 1e-6), ("covered", 1e-5):
        noise(rng, RATE_HZ // 2, power).astype(np.complex64).tofile(tmp_path / name)
    cli("calibrate", "--radio", "file:quiet", *BAND, "--out", "cal.json", cwd=tmp_path)
    calibrated = "--calibration", tmp_path / "cal.json"
    sense("--radio", f"file:{tmp_path}/covered", *BAND, *calibrated, "--record", tmp_path / "run")
    assert not any(decision.idle for decision in sense("--radio", f"file:{tmp_path}/run", "--loop", "--intervals", 30))
