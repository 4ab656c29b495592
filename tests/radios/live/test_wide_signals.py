"""A featureless signal over the whole band shows only by tuning away from it."""

from itertools import islice

import pytest
from emulated import BAND, judged, signal, until
from support import essence, sense, sensor_for

from sdr_sense.model.channels import ChannelPlan

CASES = {
    "analog": ("analog", ChannelPlan.even(915e6, 4, 100e3), "200ms"),
    "digital": ("digital", BAND, "100ms"),
    "filterbank": ("filterbank", BAND, "100ms"),
    "hopping": ("filterbank", ChannelPlan.even(915e6, 12, 100e3), "200ms", "--sample-rate", "1M"),
}


def wide(center_hz):
    """20 MHz, with a density 10 dB over the noise."""
    return signal(center_hz, 25e6, 9)


@pytest.mark.parametrize("case", CASES)
def test_it_is_never_idle_and_the_band_is_found_once_it_has_gone(emulator, caplog, case):
    front_end, band, interval, *more = CASES[case]
    options = emulator.options(front_end, band, interval)
    emulator.send("air", sources=[wide(915e6)])
    with sensor_for(*options, *more) as sensor:
        decisions = sensor.decisions()
        seen = list(islice(decisions, 9))
        assert not any(decision.idle for decision in seen)
        assert any("floor_doubtful" in decision.flags for decision in seen)
        assert caplog.text.count("above the level at") == 1
        emulator.send("air", sources=[])
        until(decisions, lambda decision: judged(decision) and len(decision.idle) > band.channels / 2)


@pytest.mark.parametrize("offset_hz", [-49e6, 0, 49e6])
def test_it_gets_out_from_under_100_mhz_of_adjoining_carriers(pluto, offset_hz):
    pluto.send("air", sources=[wide(915e6 + offset_hz + step * 20e6) for step in range(-2, 3)])
    assert not any(decision.idle for decision in sense(*pluto.options(interval="100ms"), "--intervals", 3))


def test_a_change_of_the_noise_everywhere_is_accepted_and_replays_alike(pluto, tmp_path):
    with sensor_for(*pluto.options(interval="50ms"), "--min-snr", 6, "--record", tmp_path / "a") as sensor:
        decisions = sensor.decisions()
        live = until(decisions, lambda decision: decision.idle)
        pluto.send("air", noise_db=8)
        live += until(decisions, lambda decision: "noise_jump" in decision.flags)
        live += until(decisions, lambda decision: len(decision.idle) == BAND.channels)
        next(decisions)
    assert essence(sense("--radio", f"file:{tmp_path}/a")[: len(live)]) == essence(live)


def test_a_band_at_the_end_of_the_tuning_range_looks_the_other_way(pluto):
    pluto.send("air", sources=[wide(330e6)])
    decisions = sense(*pluto.options(interval="100ms"), "--center", "330M", "--intervals", 3)
    assert not any(decision.idle for decision in decisions)
