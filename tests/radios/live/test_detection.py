"""Signals 15 dB over the noise, through the real libraries. ``pytest -s`` prints the figures."""

import os

import numpy as np
import pytest
from emulated import judged, until
from support import sensor_for

from sdr_sense.model.channels import ChannelPlan

INTERVALS = int(os.environ.get("SDR_SENSE_DETECTION_INTERVALS", 16))
CASES = {
    "analog": ("analog", ChannelPlan.even(915e6, 10, 100e3), "300ms"),
    "digital": ("digital", ChannelPlan.even(915e6, 16, 25e3), "120ms"),
    "hopping": ("filterbank", ChannelPlan.even(915e6, 20, 100e3), "250ms", "--sample-rate", "1M"),
    "television": ("filterbank", ChannelPlan.even(584e6, 38, 6e6), "600ms"),
}


@pytest.mark.parametrize(
    ("kind", "case"),
    [(kind, case) for kind in ("pluto", "soapy") for case in CASES if (kind, case) != ("soapy", "television")],
)
def test_signals_are_not_called_idle_and_empty_channels_are_found(emulators, kind, case):
    emulator, rng = emulators(kind), np.random.default_rng(1)
    front_end, band, interval, *more = CASES[case]
    busy = set(rng.choice(band.channels, round(band.channels / 5), replace=False).tolist())
    emulator.occupy(busy, band)
    signals = missed = empty = found = 0
    with sensor_for(*emulator.options(front_end, band, interval), *more) as sensor:
        assert front_end != "filterbank" or len(sensor.front_end.windows) > 2
        decisions = sensor.decisions()
        for step in range(INTERVALS // 2 if case == "television" else INTERVALS):
            seen = until(decisions, judged, most=20)
            signals += len(busy) * len(seen)
            missed += sum(len(busy.intersection(decision.idle)) for decision in seen)
            tested = {channel for test in seen[-1].tests for channel in test.channels} - busy
            empty, found = empty + len(tested), found + len(tested.intersection(seen[-1].idle))
            if step % 8 == 3:  # one signal moves to a channel that has just been found idle
                busy = busy - {rng.choice(sorted(busy))} | {int(rng.choice(seen[-1].idle or sorted(tested)))}
                emulator.occupy(busy, band)
    print(f"\n{kind} {case}: {missed} of {signals} signals called idle, {found} of {empty} empty channels found")
    assert missed <= 0.01 * signals
    assert empty >= INTERVALS
    assert found >= 0.7 * empty
