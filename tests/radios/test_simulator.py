import hashlib
import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import signal, stats
from support import ROOT, sensor_for

from sdr_sense.frontends.listening import Period
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.model.statistics import above, below
from sdr_sense.radios.sim.radio import SimRadio
from sdr_sense.radios.sim.scene import Scene, Source, band_scene
from sdr_sense.settings.schema import SimSettings

DIGEST = "35556ebe08d56d6bf7ff395d6af6b1924e23613d3bfc8e7c9059ade0f2cbcdcc"


def radios():
    """The three signal paths: the whole band, a window with a source on its edge, and the mixer."""
    for rate_hz, mixed in (1.7e6, False), (0.9e6, False), (2e5, True):
        scene = band_scene(
            ChannelPlan.even(915e6, 12, 1e5), SimSettings(idle_probability=0.4, persistence=0.5), 10, 0.0031, 7
        )
        radio = SimRadio(scene)
        radio.set_sample_rate(rate_hz)
        radio.tune(400e6 if mixed else 915e6)
        if mixed:
            radio.prepare_tx(515e6, 2e6, None)
            radio.transmit((0.4 * np.exp(2j * np.pi * np.outer([3, -7], np.arange(40)) / 40)).sum(0).astype("c8"))
        yield radio


def digest():
    return hashlib.sha256(b"".join(radio.codes(-500, 20_000).astype("<i2").tobytes() for radio in radios())).hexdigest()


def test_the_samples_are_pinned():
    assert digest() == DIGEST


def test_the_samples_do_not_depend_on_vector_instructions(tmp_path):
    baseline = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    baseline["NPY_DISABLE_CPU_FEATURES"] = " ".join(np._core._multiarray_umath.__cpu_dispatch__)
    command = [sys.executable, "-c", "from radios.test_simulator import digest; print(digest())"]
    printed = subprocess.check_output(command, cwd=ROOT / "tests", env=os.environ | baseline, text=True)
    assert printed.strip() == DIGEST


def test_the_samples_do_not_depend_on_read_sizes():
    cuts = np.unique([0, 1, 2, 30_000, *np.random.default_rng(0).integers(0, 30_000, 40)]).tolist()
    for radio in radios():
        pieces = [radio.codes(first, end - first) for first, end in itertools.pairwise(cuts)]
        assert np.array_equal(np.concatenate(pieces), radio.codes(0, 30_000))


@pytest.mark.parametrize("waveform", ["noise", "single-carrier", "ofdm", "carrier"])
def test_a_source_has_its_power_inside_its_width(waveform):
    samples = Scene([Source(1e9 + 2e5, 8e4, 0.01, waveform)], 0, 1, 1).render(1e9, 1e6, 0, 200_000).view(np.complex64)
    frequencies, power = signal.welch(samples, 1e6, nperseg=2048, detrend=False, return_onesided=False)
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(0.01, rel=0.03)
    assert power[np.abs(frequencies - 2e5) > 4.5e4].sum() < 1e-4 * power.sum()


def test_users_follow_their_markov_chain():
    scene = band_scene(ChannelPlan.even(1e9, 50, 1e5), SimSettings(idle_probability=0.7, persistence=0.8), 10, 1, 2)
    busy = np.array([scene.active(epoch) for epoch in range(2000)])
    assert busy.mean() == pytest.approx(0.3, abs=0.015)
    assert np.corrcoef(busy[1:].ravel(), busy[:-1].ravel())[0, 1] == pytest.approx(0.8, abs=0.01)


def test_the_converter_clips_at_its_rails():
    radio = next(radios())
    radio.set_gain(60)
    codes = radio.codes(0, 1000)
    assert (codes.min(), codes.max()) == (-8192, 8191)


@pytest.mark.parametrize("front_end", ["analog", "digital"])
def test_error_rates_agree_with_the_model(front_end):
    """The model's signal is white across the channel filter, and its noise is known.

    So the source is flat to beyond the filter's skirts, and the floor is stated (digital) or surveyed (analog).
    """
    snr, width, trials = 1.0, 1.5, 3000
    level_db = 10 * np.log10(snr * width / 1.1)
    options = ["--channels", 12, "--channel-width", "100k", "--interval", "4ms", "--seed", 3, "--min-snr", 0]
    for setting in (
        "sensing.slots=12",
        "sim.idle_probability=1",
        "sim.always_busy=[10]",
        'sim.waveforms=["noise"]',
        f"sim.fill={width}",
        f"sim.snr_db=[{level_db},{level_db}]",
    ):
        options += ["--set", setting]
    if front_end == "digital":
        options += ["--set", f"noise.floor_dbfs={-48 - 10 * np.log10(12)}"]
    groups = [[1], [2, 5, 7], [10], [0, 3, 10]]
    with sensor_for("--front-end", front_end, *options) as sensor:
        front = sensor.front_end
        energies = []
        for seq in range(trials):
            energies.append(front.measure(groups, Period(seq * 0.004, seq * 0.004), learn=False).energies)
    for group, measured in zip(groups, np.transpose(energies), strict=True):
        t0 = len(group) + front.receiver_noise
        threshold = np.log(1 + snr / t0) / (1 / t0 - 1 / (t0 + snr))
        if 10 in group:
            errors, expected = np.sum(measured < threshold), below(front.samples_per_test, t0 + snr, threshold)
        else:
            errors, expected = np.sum(measured >= threshold), above(front.samples_per_test, t0, threshold)
        print(front_end, group, errors / trials, expected)
        assert stats.binomtest(errors, trials, expected).pvalue > 0.001
