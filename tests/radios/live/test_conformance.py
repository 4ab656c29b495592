"""What every radio promises, checked alike on the simulator, a recording and the emulators."""

import time

import numpy as np
import pytest
from emulated import fresh, level_db, signal

from sdr_sense.dsp.quality import defects
from sdr_sense.errors import InputError
from sdr_sense.radios.replay import RecordingRadio
from sdr_sense.radios.sim.radio import SimRadio
from sdr_sense.radios.sim.scene import Scene, Source
from sdr_sense.recordings.reader import open_recording

CENTER_HZ, RATE_HZ, WIDTH_HZ = 915e6, 1e6, 50e3
SIGNAL_HZ, CARRIER_HZ = 200e3, -125e3


def simulated():
    sources = [
        Source(CENTER_HZ + SIGNAL_HZ, 0.8 * WIDTH_HZ, 1e-11 * WIDTH_HZ * 100),
        Source(CENTER_HZ + CARRIER_HZ, 1e3, 1e-4, "carrier"),
    ]
    return SimRadio(Scene(sources, 1e-11, 1.0, 0))


@pytest.fixture(params=["sim", "recording", "pluto", "pluto minimal", "soapy b200", "soapy x300", "soapy unlisted"])
def radio(request, tmp_path):
    """A radio that hears a signal 20 dB over the noise, and a carrier."""
    if request.param == "sim":
        radio = simulated()
    elif request.param == "recording":
        source, path = simulated(), tmp_path / "air.cf32"
        source.tune(CENTER_HZ)
        source.receive(200_000, 0.0).samples.tofile(path)
        radio = RecordingRadio(open_recording(str(path), format="cf32_le", sample_rate_hz=RATE_HZ), CENTER_HZ, None)
    else:
        emulator = request.getfixturevalue("emulators")(*request.param.split())
        sources = [signal(CENTER_HZ + SIGNAL_HZ, WIDTH_HZ, 20), signal(CENTER_HZ + CARRIER_HZ, 1e3, 40, "carrier")]
        emulator.send("air", sources=sources)
        radio = emulator.radio()
    with radio:
        radio.set_sample_rate(RATE_HZ)
        radio.tune(CENTER_HZ)
        if radio.traits.has_connector:
            radio.set_gain(0.6 * radio.gain_range_db()[1])
        yield radio


def now_s(radio):
    return time.monotonic() if radio.traits.has_connector else 0.01


def test_setters_return_what_is_in_force(radio):
    assert radio.set_sample_rate(1.1e6) == radio.sample_rate_hz == pytest.approx(1.05e6, rel=0.06)
    assert radio.tune(CENTER_HZ + 1001) == radio.center_hz == pytest.approx(CENTER_HZ, abs=1010)
    assert radio.set_gain(20.3) == radio.gain_db


def test_a_block_has_the_samples_asked_for(radio):
    for count in (1, 63, 2041, 30_001):
        samples = fresh(radio, count)
        assert (samples.shape, samples.dtype, samples.flags.c_contiguous) == ((count,), np.complex64, True)
    assert defects(samples, radio.traits.clip_level) == []
    assert np.abs(samples.view(np.float32)).max() <= 1


def test_a_block_is_no_older_than_asked(radio):
    for ahead_s in (0.0, 0.03, 0.0):
        asked_s = now_s(radio) + ahead_s
        block = radio.receive(1000, asked_s)
        assert block.start_s >= asked_s - 2 / RATE_HZ
        assert not radio.traits.has_connector or block.start_s + 1000 / RATE_HZ <= time.monotonic()


def test_a_later_read_leaves_a_block_alone(radio):
    first = radio.receive(1000, now_s(radio))
    kept = first.samples.copy()
    second = radio.receive(1000, first.start_s + 1000 / RATE_HZ)
    assert np.array_equal(first.samples, kept)
    assert not np.array_equal(second.samples, kept)


def test_signals_lie_at_their_frequency_and_level(radio):
    for center_hz in (CENTER_HZ, CENTER_HZ + 100e3):
        shift_hz = radio.tune(center_hz) - CENTER_HZ
        samples = fresh(radio, 1 << 15)
        over_db = level_db(samples, RATE_HZ, SIGNAL_HZ - shift_hz) - level_db(samples, RATE_HZ, shift_hz - SIGNAL_HZ)
        assert over_db == pytest.approx(21, abs=1.5)  # it fills 80% of its channel
        power = np.abs(np.fft.fft(samples - samples.mean()))
        peak_hz = np.fft.fftfreq(len(samples), 1 / radio.sample_rate_hz)[power.argmax()]
        assert peak_hz == pytest.approx(CARRIER_HZ - shift_hz, abs=50)


def test_a_block_has_no_gap(radio):
    """A gap would turn the carrier's phase, and so lower its mean."""
    samples = fresh(radio, 60_000)
    turned = samples * np.exp(-2j * np.pi * CARRIER_HZ / radio.sample_rate_hz * np.arange(len(samples)))
    parts = turned.reshape(30, -1).mean(axis=1)
    assert np.abs(np.angle(parts / parts[0])).max() < 0.3


def test_the_level_follows_the_gain_that_is_reported(radio):
    before_db, gain_db = level_db(fresh(radio, 1 << 15), RATE_HZ, SIGNAL_HZ), radio.gain_db
    step_db = radio.set_gain(gain_db - 6) - gain_db
    assert level_db(fresh(radio, 1 << 15), RATE_HZ, SIGNAL_HZ) - before_db == pytest.approx(step_db, abs=1)


def test_a_transmitter_must_be_set_up_first(radio):
    tone = np.full(64, 0.5, np.complex64)
    with pytest.raises(InputError):
        radio.transmit(tone)
    if radio.traits.can_transmit:
        assert radio.prepare_tx(515e6, 2e6, None) >= 1.9e6
        radio.transmit(tone)
    else:
        with pytest.raises(InputError, match="cannot transmit"):
            radio.prepare_tx(515e6, 2e6, None)
    radio.stop_tx()
    radio.close()
    radio.close()
