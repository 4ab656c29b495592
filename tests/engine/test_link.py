"""A closed loop: a MAC obeys the sensor, and the sensor hears that MAC."""

import re
import runpy
from typing import NamedTuple

import numpy as np
import pytest
from air import CHANNELS, RATE_HZ, settings_of, times_s, user, with_noise
from support import ROOT

from sdr_sense import InlineSensor, Withdrawal

TIMES_S = times_s(1.2)
COUNT, STEP, OWN = len(TIMES_S), 250, 2
SETTLED = slice(400_000, COUNT - 100_000)
RAMP = 100


class Run(NamedTuple):
    granted: np.ndarray
    sent: np.ndarray
    withdrawals: list


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def between(start_s, end_s):
    return (start_s <= TIMES_S) & (end_s > TIMES_S)


def ramped(count):
    n = np.arange(count)
    return np.sin(np.pi / 2 * np.clip(np.minimum(n, count - n) / RAMP, 0, 1)) ** 2


def run_link(others, own, packet_s=4e-3, gap_s=1e-3, envelope=None, full_scale=None):
    """The MAC claims each packet, and sends ``own`` for it. ``full_scale`` is where the converter clips."""
    packet, ready = round(packet_s * RATE_HZ), 0
    envelope = ramped(packet) if envelope is None else envelope
    air = with_noise(np.random.default_rng(9), others + np.zeros(COUNT)) / (full_scale or 1e4)
    run = Run(np.zeros((CHANNELS, COUNT), bool), np.zeros(COUNT, bool), [])
    with InlineSensor(settings_of(radio={"format": "ci16_le"} if full_scale else {})) as sensor:
        for now in range(STEP, COUNT - packet, STEP):
            messages = sensor.feed(air[now - STEP : now].view(float).clip(-1, 1).view(complex))
            run.withdrawals.extend(message for message in messages if isinstance(message, Withdrawal))
            run.granted[sensor.idle_channels(), now : now + STEP] = True
            if now >= ready and sensor.claim(OWN, packet_s):
                air[now : now + packet] += own[now : now + packet] * envelope / (full_scale or 1e4)
                run.sent[now : now + packet], ready = True, now + packet + round(gap_s * RATE_HZ)
    return run


@pytest.mark.parametrize(("own_db", "full_scale"), [(20, None), (40, None), (70, 300)])
def test_a_user_on_the_macs_channel_is_heard_in_the_next_gap(rng, own_db, full_scale):
    on = between(0.6013, 0.63) | between(0.9037, 0.93)
    run = run_link(user(rng, COUNT, OWN, 15) * on, user(rng, COUNT, OWN, own_db), full_scale=full_scale)
    assert run.sent[on].sum() <= 2 * 4000  # at most the packet that was on its way
    assert run.sent[SETTLED][~on[SETTLED]].mean() > 0.7


def test_an_answer_within_the_claim_withdraws_nothing(rng):
    envelope = np.concatenate([ramped(3000), ramped(1000) * 10 ** (-30 / 20)])
    run = run_link(0, user(rng, COUNT, OWN, 50), envelope=envelope)
    assert not [withdrawal for withdrawal in run.withdrawals if OWN in withdrawal.channels]
    assert run.sent[SETTLED].mean() > 0.72


def test_only_the_channels_that_a_long_packet_masks_lapse(rng):
    with_a_leak = user(rng, COUNT, OWN, 45) + user(rng, COUNT, 6, 12)
    run = run_link(0, with_a_leak, packet_s=0.06, gap_s=0.02)
    long_in = np.convolve(run.sent[::STEP], np.ones(28))[: COUNT // STEP].repeat(STEP) == 28  # for the last 7 ms
    assert long_in.mean() > 0.3
    assert not run.granted[6, long_in].any()
    assert run.granted[[0, 5], :][:, long_in].mean() > 0.6
    assert {w.reason for w in run.withdrawals if w.channels == [6]} == {"masked"}
    assert run.granted[6, SETTLED][~run.sent[SETTLED]].mean() > 0.7  # and no hold is learned


def test_a_user_beside_a_long_packet_is_heard_at_once(rng):
    on = (TIMES_S > 0.5) & (TIMES_S % 0.173 < 0.02)
    run = run_link(user(rng, COUNT, 5, 15) * on, user(rng, COUNT, OWN, 45), packet_s=0.06, gap_s=0.02)
    assert run.granted[5, on].mean() < 0.05


def test_a_mac_that_clips_the_receiver_leaves_nothing_granted_under_a_long_packet(rng):
    run = run_link(0, user(rng, COUNT, OWN, 70), packet_s=0.06, gap_s=0.02, full_scale=300)
    long_in = np.convolve(run.sent[::STEP], np.ones(28))[: COUNT // STEP].repeat(STEP) == 28
    assert long_in.mean() > 0.3
    assert not np.delete(run.granted, OWN, axis=0)[:, long_in].any()


@pytest.mark.parametrize("length_s", [1e-5, 2e-5])
def test_a_claim_by_a_mac_that_is_not_heard_hides_nothing(rng, length_s):
    starts_s = 0.5 + 0.0517 * np.arange(10)
    pulses = sum(between(start_s, start_s + length_s) for start_s in starts_s)
    signal = user(rng, COUNT, 7, 70) * pulses + user(rng, COUNT, OWN, 15) * between(1.065, 2)
    run = run_link(signal, np.zeros(COUNT), packet_s=0.06, gap_s=0.0)
    heard_s = np.array([withdrawal.at_s for withdrawal in run.withdrawals if 7 in withdrawal.channels])
    for start_s in starts_s[run.granted[7, np.round(starts_s * RATE_HZ).astype(int)]]:
        assert np.any((start_s < heard_s) & (heard_s < start_s + 1e-3))
    assert len(heard_s) >= 3
    assert run.granted[OWN, 1_060_000] and not run.granted[OWN, 1_067_000:].any()


def test_the_example_link_jams_less_with_the_sensor_and_delivers_as_much(capsys):
    runpy.run_path(str(ROOT / "examples" / "link.py"), run_name="__main__")
    figures = re.findall(r"throughput ([\d.]+) kbit/s, users jammed for (\d+) ms", capsys.readouterr().out)
    (throughput, jammed_ms), (blind_throughput, blind_jammed_ms) = np.array(figures, float)
    assert jammed_ms < blind_jammed_ms / 2
    assert throughput > 0.9 * blind_throughput
