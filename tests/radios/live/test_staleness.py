"""A signal that starts during a pause, a retune or a change of tones is never hidden by older samples."""

import time

import numpy as np
import pytest
from emulated import BAND, fresh, judged, level_db, signal, until
from support import carrier, sensor_for

from sdr_sense.model.channels import ChannelPlan

RADIOS = ["pluto", "soapy b200", "soapy x300", "soapy unlisted"]


def opening_db(radio, offset_hz):
    """How far a channel stands over its mirror in the very first samples of the next block."""
    samples, rate_hz = fresh(radio, 512), radio.sample_rate_hz
    return level_db(samples, rate_hz, offset_hz) - level_db(samples, rate_hz, -offset_hz)


@pytest.fixture(params=RADIOS)
def tuned(request, emulators):
    emulator = emulators(*request.param.split())
    with emulator.radio() as radio:
        radio.set_sample_rate(1e6)
        radio.tune(915e6)
        radio.set_gain(0.6 * radio.gain_range_db()[1])
        yield emulator, radio


def test_the_first_samples_after_a_pause_show_a_new_signal(tuned):
    emulator, radio = tuned
    for pause_s in (0.0, 0.003, 0.05, 0.6):  # the last overflows every queue
        emulator.send("air", sources=[])
        assert opening_db(radio, 200e3) < 10
        time.sleep(pause_s)
        emulator.send("air", sources=[signal(915.2e6, snr_db=25)])
        assert opening_db(radio, 200e3) > 15


def test_the_first_samples_after_a_retune_are_the_new_band_alone(tuned):
    emulator, radio = tuned
    emulator.send("air", sources=[signal(915.2e6, snr_db=25), signal(919.8e6, snr_db=25)])
    for pause_s in (0.0, 0.02, 0.0):
        for center_hz, offset_hz in ((920e6, -200e3), (915e6, 200e3)):
            time.sleep(pause_s)
            radio.tune(center_hz)
            assert opening_db(radio, offset_hz) > 15  # a ghost of the old band would lie in the mirror


def test_the_first_samples_after_a_change_of_tones_are_folded_by_the_new_ones(emulator):
    emulator.send("air", wiring="mixer", sources=[signal(915.2e6, snr_db=25)])
    with emulator.radio() as radio:
        radio.set_sample_rate(250e3)
        radio.tune(400e6 - 50e3)
        rate_hz = radio.prepare_tx(515e6, 2e6, None)
        radio.set_gain(45)
        for tone_hz in (-200e3, 200e3) * 4:
            radio.transmit(carrier(4000, rate_hz, tone_hz, 0.05).astype(np.complex64))
            over_db = opening_db(radio, 50e3)
            assert over_db > 18 if tone_hz > 0 else over_db < 7


@pytest.mark.parametrize(
    ("front_end", "band", "more"),
    [
        ("analog", ChannelPlan.even(915e6, 4, 50e3), []),
        ("digital", BAND, []),
        ("filterbank", ChannelPlan.even(915e6, 12, 100e3), ["--sample-rate", "1M"]),
    ],
    ids=["analog", "digital", "hopping"],
)
def test_a_channel_taken_while_the_sensor_paused_is_not_idle(emulator, front_end, band, more):
    with sensor_for(*emulator.options(front_end, band), *more) as sensor:
        decisions = sensor.decisions()
        for pause_s in (0.0, 0.35):
            emulator.occupy([], band)
            channel = until(decisions, lambda decision: decision.idle)[-1].idle[0]
            time.sleep(pause_s)
            emulator.occupy([channel], band)
            seen = until(decisions, lambda decision, i=channel: judged(decision) and decision.states[i] == "B")
            assert not any(channel in decision.idle for decision in seen)


def test_the_age_of_samples_from_a_slow_link_is_known_whenever_they_are_asked_for(emulators):
    """The longer a stream is polled, the later its samples are dated. The measured delay must allow for that."""
    remote = emulators("soapy", "remote")
    with remote.radio() as radio:
        radio.set_sample_rate(1e6)
        radio.tune(915e6)
        radio.choose_gain(30, [lambda: None])
        remote.send("air", sources=[signal(915.2e6, snr_db=25), signal(919.8e6, snr_db=25)])
        for center_hz, offset_hz in [(920e6, -200e3), (915e6, 200e3)] * 3:
            for _ in range(30):
                radio.idle(0.001)
            radio.tune(center_hz)
            assert opening_db(radio, offset_hz) > 15


@pytest.mark.parametrize("radio", [*RADIOS, "soapy remote"])
def test_stalls_of_the_host_at_any_moment_never_make_a_signal_idle(emulators, virtual_clock, radio):
    if virtual_clock is None:
        pytest.skip("the stalls are jumps of the virtual clock")
    emulator, rng = emulators(*radio.split()), np.random.default_rng(0)
    band, busy = ChannelPlan.even(915e6, 12, 100e3), {1, 9}
    emulator.occupy(busy, band)
    with (
        virtual_clock.stalling(lambda: rng.exponential(0.03) if rng.random() < 0.003 else 0.0),
        sensor_for(*emulator.options(band=band, interval="900ms"), "--sample-rate=1M") as sensor,
    ):
        decisions = sensor.decisions()
        for _ in range(5):
            seen = until(decisions, lambda decision: decision.idle, most=20)
            assert not any(busy.intersection(decision.idle) for decision in seen)
            busy = {max(busy), int(rng.choice(seen[-1].idle))}
            emulator.occupy(busy, band)
