"""The sensor that a program feeds."""

import os
import subprocess
import sys

import numpy as np
import pytest
from air import CHANNELS, RATE_HZ, granted, settings_of, times_s, user, with_noise
from support import ROOT, all_messages, story

from sdr_sense import Decision, Grant, InlineSensor, InputError, Withdrawal

TIMES_S = times_s(0.9)
COUNT = len(TIMES_S)
DEBIANS_PACKAGES = "/usr/lib/python3/dist-packages"


@pytest.fixture(scope="module")
def air():
    """Packets on two channels, and a stretch of NaN."""
    rng = np.random.default_rng(0)
    signal = sum(user(rng, COUNT, c, 20) * ((TIMES_S + c / 100) % (0.04 * c + 0.1) < 0.012) for c in (2, 5))
    samples = 1e-3 * with_noise(rng, signal)
    samples[700_000:700_100] = np.nan
    return samples.astype(np.complex64)


def fed(samples, sizes, settings=None):
    """The messages, and after each block its end and the idle channels."""
    messages, answers, first = [], [], 0
    with InlineSensor(settings or settings_of()) as sensor:
        while first < len(samples):
            end = min(len(samples), first + int(next(sizes)))
            messages += sensor.feed(samples[first:end])
            answers.append((end, sensor.idle_channels()))
            assert all((m.sensed_s if isinstance(m, Decision) else m.at_s) <= end / RATE_HZ for m in messages[-3:])
            first = end
    return messages, answers


@pytest.mark.parametrize(
    "settings",
    [
        settings_of(),
        settings_of(band={"channels": 64, "channel_width_hz": 12_500}),
        settings_of("digital", sensing={"policy": "adaptive"}),
    ],
    ids=["wide", "narrow", "digital"],
)
def test_the_messages_do_not_depend_on_the_sizes_of_the_blocks(air, settings):
    whole, _ = fed(air, iter([COUNT]), settings)
    assert {type(message) for message in whole} == {Decision, Grant, Withdrawal}
    for sizes in [250] * COUNT, [40_000] * COUNT, np.random.default_rng(1).choice([0, 1, 7, 333, 5000], 10_000):
        assert story(fed(air, iter(sizes), settings)[0]) == story(whole)


def test_nor_do_they_where_one_test_outlasts_the_warm_up():
    samples = 1e-3 * with_noise(np.random.default_rng(0), np.zeros(1_500_000))
    settings = settings_of(sensing={"interval_s": 1.0, "min_dwell_s": 0.4})
    whole, _ = fed(samples, iter([len(samples)]), settings)
    assert story(fed(samples, iter([50_000] * 30), settings)[0]) == story(whole)


def test_the_idle_channels_are_those_of_the_messages_as_of_the_last_sample(air):
    messages, answers = fed(air, iter([251] * COUNT))
    table = granted(messages, COUNT + 2)
    certain = [(end, idle) for end, idle in answers if (table[:, end] == table[:, end - 1]).all()]
    assert all(np.flatnonzero(table[:, end]).tolist() == idle for end, idle in certain)
    assert not table[:, :300_000].any()
    assert table[[0, 7], 330_000:700_000].all()
    assert all("warming_up" in m.flags for m in messages if isinstance(m, Decision) and m.start_s < 0.3)


def test_a_program_can_send_packets_without_losing_its_channel_and_must_yield_to_a_user():
    rng = np.random.default_rng(0)
    samples = 1e-4 * with_noise(rng, user(rng, COUNT, 2, 15) * (TIMES_S > 0.8))
    own, sent, ready = 1e-4 * user(rng, COUNT, 2, 30), np.zeros(COUNT, bool), 0
    with InlineSensor(settings_of()) as sensor:
        for now in range(250, COUNT, 250):
            sensor.feed(samples[now - 250 : now])
            if now >= ready and sensor.claim(2, 4e-3):
                samples[now : now + 4000] += own[now : now + 4000]
                sent[now : now + 4000], ready = True, now + 5000
    assert sent[330_000:800_000].mean() > 0.7
    assert not sent[805_000:].any()


def test_a_recording_of_it_replays_alike(air, tmp_path):
    live, _ = fed(air[:600_000], iter([1000] * 600), settings_of(run={"record": str(tmp_path / "a"), "intervals": 15}))
    replayed = all_messages("--radio", f"file:{tmp_path / 'a'}")
    assert story(m for m in replayed if m.seq >= 8) == story(m for m in live if m.seq >= 8)
    assert not any(m.idle for m in replayed if isinstance(m, Decision) and m.seq < 8)


def test_mistakes_are_explained(air):
    with pytest.raises(InputError, match=r"radio\.sample_rate_hz"):
        InlineSensor({"band": {"center_hz": 1e9}})
    with pytest.raises(InputError, match="needs a radio that transmits"):
        InlineSensor(settings_of("analog"))
    with InlineSensor(settings_of()) as sensor:
        assert not sensor.claim(0, 0.01)
        with pytest.raises(InputError, match="complex array"):
            sensor.feed(np.zeros(10))
        sensor.feed(air[:400_000])
        assert sensor.claim(0, 0.01)
        for channel in -1, CHANNELS:
            with pytest.raises(InputError, match="channels are 0 to 7"):
                sensor.claim(channel, 0.01)
        with pytest.raises(InputError, match="at most 10 s"):
            sensor.claim(0, 4000)
    assert sensor.idle_channels() == []
    with pytest.raises(InputError, match="closed"):
        sensor.feed(air[:10])


def test_the_gnuradio_block():
    """Debian's NumPy may differ from the project's, so its kernels are kept apart."""
    environment = {**os.environ, "PYTHONPATH": DEBIANS_PACKAGES, "NUMBA_CACHE_DIR": str(ROOT / ".venv" / "gnuradio")}
    if subprocess.run([sys.executable, "-c", "import gnuradio.gr"], env=environment, capture_output=True).returncode:
        pytest.skip("GNU Radio is not installed for this Python")
    command = [sys.executable, ROOT / "examples" / "gnuradio_block.py"]
    lines = subprocess.check_output(command, env=environment, text=True, timeout=240).splitlines()
    assert [line.partition("idle: ")[2] for line in lines] == ["0 1 2 3 4 5 6 7", "0 1 2 3 4 6 7", "0 1 2 3 4 5 6 7"]
    assert [float(line.split()[0]) for line in lines] == pytest.approx([0.33, 0.51, 0.72], abs=0.015)
