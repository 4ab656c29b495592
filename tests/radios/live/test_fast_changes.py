"""Hopping with the digital tuner alone, and several tests in one burst."""

import numpy as np
import pytest
from support import carrier, noise

from sdr_sense.dsp.dc import without_tone
from sdr_sense.dsp.fold import Fold
from sdr_sense.frontends.tone_timing import burst_costs
from sdr_sense.frontends.tuning import hop_windows
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios.base import Block
from sdr_sense.radios.clock import Clock
from sdr_sense.radios.live.shared_los import shared_los_hz
from sdr_sense.radios.live.soapy_transmitter import in_turn


@pytest.mark.parametrize(("channels", "span_hz", "count"), [(26, 36e6, 1), (80, 36e6, 3), (26, 10e6, 0)])
def test_an_lo_lies_between_two_channels_and_its_filter_passes_all_that_it_serves(channels, span_hz, count):
    plan = ChannelPlan.even(915e6, channels, 1e6)
    windows = hop_windows(plan, 12.5e6, 10e6)
    los_hz = shared_los_hz(plan, windows, span_hz)
    assert len(set(los_hz.values())) == count
    for window in (window for window in windows if window.center_hz in los_hz):
        lo_hz = los_hz[window.center_hz]
        assert np.abs(plan.centers_hz - lo_hz).min() == pytest.approx(0.5e6)
        assert np.abs(plan.centers_hz[window.channels] - lo_hz).max() + 0.5e6 <= span_hz / 2


def test_the_notch_takes_the_spike_and_leaves_a_carrier_nearby():
    spike, user = carrier(2000, 1e7, 1.2345e6, 1e4), carrier(2000, 1e7, 1.2345e6 + 2e4, 1.0)
    assert np.abs(without_tone((spike + user).astype(np.complex64), 0.12345) - user).max() < 0.01


def test_waveforms_take_turns_without_a_drift():
    first, second = np.arange(7, dtype=np.complex64), -np.arange(5, dtype=np.complex64)
    expected = [(n % 7 if int((n + 0.5) / 10.3) % 2 == 0 else -(n % 5)) for n in range(41)]
    assert in_turn([first, second] * 2, 10.3).real.tolist() == expected


class LaggingMixer:
    """Tones fold noise that is so much stronger than the receiver's own, and they come so many samples late."""

    sample_rate_hz = 4e5

    def __init__(self, lag, folded):
        self.clock, self._lag, self._folded, self._rng = Clock(), lag, folded, np.random.default_rng(0)

    def receive_each(self, waveforms, count, change_s, not_before_s):
        change = round(change_s * self.sample_rate_hz)
        is_on = np.r_[np.zeros(self._lag), np.repeat([waveform.any() for waveform in waveforms], change + count)]
        powers = 1 + self._folded * is_on[: len(waveforms) * (change + count)]
        samples = (noise(self._rng, len(powers)) * np.sqrt(powers)).astype(np.complex64)
        return Block(samples.reshape(len(waveforms), -1)[:, change:].ravel(), not_before_s)


@pytest.mark.parametrize("lag", [0, 40, 100, 150, 200, 330, 450])
def test_tests_share_a_burst_only_with_more_time_between_them_than_the_tones_lag(lag):
    radio, fold = LaggingMixer(lag, 10), Fold(4e5, 1e5, np.array([1e5]), 8)
    change = burst_costs(radio, fold, np.ones(8, np.complex64)).change_s * radio.sample_rate_hz
    assert lag <= change <= max(64, 4 * lag)


@pytest.mark.parametrize(("lag", "folded"), [(0, 0.3), (800, 10), (5000, 10)])
def test_they_do_not_where_the_samples_cannot_prove_it(lag, folded):
    fold = Fold(4e5, 1e5, np.array([1e5]), 8)
    assert burst_costs(LaggingMixer(lag, folded), fold, np.ones(8, np.complex64)) is None
