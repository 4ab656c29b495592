"""The watch and its holds, on generated air. Intervals last 40 ms."""

import json

import numpy as np
import pytest
from air import CENTERS_HZ, CHANNELS, RATE_HZ, granted, level, messages_of, times_s, user, with_noise
from support import all_messages, story

from sdr_sense import Withdrawal
from sdr_sense.detectors.watch import Watch

TIMES_S = times_s(1.2)
COUNT = len(TIMES_S)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def between(start_s, end_s):
    return (start_s <= TIMES_S) & (end_s > TIMES_S)


def new_watch(clip_level=np.inf):
    watch = Watch(RATE_HZ, CENTERS_HZ, np.full(CHANNELS, 1e5), np.full(CHANNELS, 4.0), 0.04, clip_level)
    watch.set_floor(np.ones(CHANNELS))
    return watch


def withdrawals(messages):
    return [message for message in messages if isinstance(message, Withdrawal)]


def test_noise_is_never_withdrawn(rng):
    messages = messages_of(with_noise(rng, np.zeros(COUNT)))
    assert withdrawals(messages) == []
    assert granted(messages, COUNT).mean() > 0.93


@pytest.mark.parametrize(("snr_db", "within_s"), [(6, 1e-3), (15, 4e-4), (40, 2e-4)])
def test_a_user_who_arrives_is_given_the_channel_at_once(rng, snr_db, within_s):
    messages = messages_of(with_noise(rng, user(rng, COUNT, 2, snr_db) * between(0.5, 0.6)))
    first = next(message for message in withdrawals(messages) if 2 in message.channels)
    assert (first.seq, first.reason) == (12, "signal")
    assert 0.5 < first.at_s < 0.5 + within_s
    table = granted(messages, COUNT)
    assert not table[2, between(first.at_s + 1e-6, 0.6)].any()
    assert table[2, between(0.7, 1.2)].mean() > 0.9
    assert table[5:].mean() > 0.93


def test_a_pulse_that_a_mean_would_hide_is_seen(rng):
    signal = np.zeros(COUNT, complex)
    signal[500_000] = level(40)
    assert not granted(messages_of(with_noise(rng, signal)), COUNT)[:, between(0.5002, 0.52)].any()


@pytest.mark.parametrize("watch", [True, False])
@pytest.mark.parametrize(("period_s", "burst_s"), [(0.01, 0.005), (0.004, 0.0005), (0.02, 0.004)])
def test_a_frame_that_divides_the_interval_is_held_though_no_test_meets_it(rng, watch, period_s, burst_s):
    time_s = times_s(2.4)
    on = (time_s - 0.003) % period_s < burst_s
    table = granted(messages_of(with_noise(rng, user(rng, len(on), 2, 15) * on), sensing={"watch": watch}), len(on))
    assert not table[2, time_s > (0.1 if watch else 1.5)].any()
    assert table[4:].mean() > (0.93 if watch else 0.85)


@pytest.mark.parametrize(("gap_s", "is_held"), [(0.05, True), (0.14, True), (0.2, False)])
def test_a_user_who_keeps_a_beat_is_held_across_gaps_of_up_to_150_ms(rng, gap_s, is_held):
    time_s = times_s(2.0)
    on = (time_s - 0.013) % (gap_s + 0.01) < 0.01
    table = granted(messages_of(with_noise(rng, user(rng, len(on), 2, 15) * on)), len(on))
    assert table[2, time_s > 1.0].any() != is_held


def test_a_block_that_its_radio_flags_withdraws_everything(rng, tmp_path):
    """The recording was tuned elsewhere for 2 ms, well after the test of interval 12."""
    (1e-3 * with_noise(rng, np.zeros(COUNT))).astype(np.complex64).tofile(tmp_path / "air.sigmf-data")
    tunings = (0, 1e9), (510_000, 2e9), (512_000, 1e9)
    meta = {
        "global": {"core:datatype": "cf32_le", "core:sample_rate": RATE_HZ},
        "captures": [{"core:sample_start": first, "core:frequency": hz} for first, hz in tunings],
    }
    (tmp_path / "air.sigmf-meta").write_text(json.dumps(meta))
    (withdrawal,) = withdrawals(all_messages(f"--radio=file:{tmp_path / 'air'}", "--channels", CHANNELS))
    assert (withdrawal.seq, withdrawal.reason, withdrawal.channels) == (12, "retuned", list(range(CHANNELS)))
    assert withdrawal.at_s <= 0.51


@pytest.mark.parametrize("watch", [True, False])
def test_the_least_hold(rng, watch):
    samples = with_noise(rng, user(rng, COUNT, 2, 15) * between(0.1, 0.2))
    table = granted(messages_of(samples, sensing={"min_hold_s": 0.6, "watch": watch}), COUNT)
    assert not table[2, between(0.17, 0.75)].any()
    assert table[2, between(0.85, 1.2)].mean() > 0.8


@pytest.mark.parametrize(("value", "reason"), [(np.nan, "invalid"), (0, "dropout"), (1 + 1j, "clipped")])
def test_samples_that_could_hide_a_user_withdraw_everything(rng, value, reason):
    samples = 0.01 * with_noise(rng, np.zeros(COUNT))
    samples[between(0.5, 0.502)] = value
    messages = messages_of(samples, radio={"format": "cf32" if reason == "invalid" else "ci16"})
    assert {message.reason for message in withdrawals(messages)} <= {reason, "signal"}
    table = granted(messages, COUNT)
    assert table[:, between(0.49, 0.5)].all()
    assert not table[:, between(0.5012, 0.52)].any()
    assert table[:, between(0.7, 1.2)].mean() > 0.9


def test_nothing_rests_on_later_samples(rng):
    """The floor may, so it is stated."""
    past = with_noise(rng, user(rng, COUNT, 2, 15) * (TIMES_S % 0.13 < 0.02))
    other = past + 30 * between(0.69, 1.2) * user(rng, COUNT, 5, 15)

    def until_the_change(samples):
        messages = messages_of(samples, noise={"floor_dbfs": -70})
        return story(m for m in messages if (m.at_s if isinstance(m, Withdrawal) else m.sensed_s) <= 0.69)

    assert until_the_change(past) == until_the_change(other)


def test_alarms_do_not_depend_on_how_the_stream_is_cut(rng):
    signal = sum(user(rng, COUNT, channel, 9) * between(0.1 * channel, 2) for channel in range(1, CHANNELS))
    samples, results = with_noise(rng, signal).astype(np.complex64), []
    for ticks in 3, 8, 1001:
        watch = new_watch()
        free, no_claims, step = np.ones(CHANNELS, bool), np.empty((0, 3), np.int64), ticks * watch.step
        pieces = ((samples[first : first + step + watch.overlap], first) for first in range(0, COUNT, step))
        results.append([alarm for piece in pieces for alarm in watch.scan(*piece, no_claims, free)])
    assert results[0] == results[1] == results[2]
    assert [alarm.channels for alarm in results[0]] == [[channel] for channel in range(1, CHANNELS)]


def test_p_clear_predicts_the_collisions_with_random_packets(rng):
    time_s = times_s(6)
    on = np.repeat(rng.random((CHANNELS, len(time_s) // 2000)) < 0.004, 2000, axis=1)
    signal = sum(user(rng, len(time_s), channel, 15) * on[channel] for channel in range(0, CHANNELS, 2))
    on[1::2] = False
    predicted = happened = 0
    for decision in messages_of(with_noise(rng, signal)):
        if not isinstance(decision, Withdrawal):
            assert all(clear <= idle for clear, idle in zip(decision.p_clear, decision.p_idle, strict=True))
            predicted += sum(1 - decision.p_clear[channel] for channel in decision.idle)
            span = slice(round(decision.sensed_s * RATE_HZ), round(decision.end_s * RATE_HZ))
            happened += on[decision.idle, span].any(axis=1).sum()
    assert happened / 2 < predicted < 2 * happened


@pytest.mark.parametrize(("channel", "snr_db"), [(3, 20), (4, 15), (7, 10)])
def test_a_claim_covers_the_macs_signal_but_not_a_user_nearby(rng, channel, snr_db):
    sending = (TIMES_S % 0.01 < 0.007) & (TIMES_S > 0.1)
    signal = user(rng, COUNT, 2, 40) * sending + user(rng, COUNT, channel, snr_db) * between(1.002, 2)
    watch, claims = new_watch(), np.array([[2, 99_000, COUNT]])
    (alarm,) = watch.scan(with_noise(rng, signal).astype(np.complex64), 0, claims, np.ones(CHANNELS, bool))
    assert alarm.channels == [channel]
    assert 1.002 < alarm.sample / RATE_HZ < 1.003


def test_a_claim_excuses_only_its_own_clipping(rng):
    for channel, reasons in (0, set()), (5, {"signal", "clipped"}):
        samples = with_noise(rng, user(rng, COUNT, channel, 35) * between(0.5, 2)).astype(np.complex64)
        alarms = new_watch(clip_level=20).scan(samples, 0, np.array([[0, 0, COUNT]]), np.ones(CHANNELS, bool))
        assert {alarm.reason for alarm in alarms} == reasons


@pytest.mark.parametrize("watch", [True, False])
def test_the_least_hold_follows_a_user_that_only_the_tests_hear(rng, watch):
    time_s = times_s(3.2)
    samples = with_noise(rng, user(rng, len(time_s), 2, -6) * (abs(time_s - 1.6) < 0.4))
    sensing = {"min_hold_s": 1800, "watch": watch, "min_snr_db": -6, "interval_s": 0.4}
    table = granted(messages_of(samples, sensing=sensing), len(time_s))
    assert table[2, time_s < 1.2].any()
    assert not table[2, time_s > 1.6].any()


def test_a_watch_that_cannot_hear_the_weakest_user_says_so(rng, caplog):
    messages_of(with_noise(rng, np.zeros(100_000)), sensing={"min_snr_db": -7})
    assert "The watch hears only users" in caplog.text
