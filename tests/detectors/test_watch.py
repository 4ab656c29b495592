"""The watch and its holds, on generated air. Intervals last 40 ms."""

import json

import numpy as np
import pytest
from air import CENTERS_HZ, CHANNELS, RATE_HZ, granted, level, messages_of, times_s, user, with_noise
from support import all_messages, band_noise, carrier, story

from sdr_sense import Decision, Grant, Withdrawal
from sdr_sense.detectors.observations import FORBIDDING, LOUD, REASONS
from sdr_sense.detectors.watch import Watch
from sdr_sense.model.parts import Parts

TIMES_S = times_s(1.2)
COUNT = len(TIMES_S)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def between(start_s, end_s):
    return (start_s <= TIMES_S) & (end_s > TIMES_S)


def new_watch(clip_level=np.inf):
    parts = Parts(CENTERS_HZ, np.full(CHANNELS, 1e5), np.arange(CHANNELS), np.arange(CHANNELS))
    watch = Watch(RATE_HZ, parts, np.full(CHANNELS, 4.0), 0.04, clip_level)
    watch.set_floor(np.ones(CHANNELS))
    return watch


def alarms_in(observations):
    """For each channel that was ever forbidden, when and why that first happened."""
    forbidding = (row for row in reversed(observations.tolist()) if row[2] >= FORBIDDING)
    return {channel: (at_s, REASONS[min(state, LOUD)]) for at_s, channel, state in forbidding}


def withdrawals(messages):
    return [message for message in messages if isinstance(message, Withdrawal)]


def test_noise_is_never_withdrawn(rng):
    messages = messages_of(with_noise(rng, np.zeros(COUNT)))
    assert withdrawals(messages) == []
    assert granted(messages, COUNT).mean() > 0.997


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


def test_a_channel_is_granted_again_as_soon_as_its_hold_ends(rng):
    messages = messages_of(with_noise(rng, user(rng, COUNT, 2, 15) * between(0.5, 0.565)))
    again = next(m for m in messages if isinstance(m, Grant) and m.at_s > 0.5 and 2 in m.channels)
    assert (again.channels, again.at_s) == ([2], pytest.approx(0.575, abs=1e-3))
    assert granted(messages, COUNT)[2, between(0.577, 1.2)].all()


@pytest.mark.parametrize("sensing", [{"min_snr_db": -6, "interval_s": 0.2}, {"max_miss": 1e-3}])
def test_where_the_watch_cannot_vouch_for_a_channel_only_a_test_frees_it(rng, sensing):
    messages = messages_of(with_noise(rng, user(rng, COUNT, 2, 15) * between(0.39, 0.41 + 0.005)), sensing=sensing)
    assert not granted(messages, COUNT)[2, between(0.4, 0.44)].any()
    assert granted(messages, COUNT)[2, between(0.8, 1.2)].all()


def test_a_user_that_only_the_tests_hear_is_not_granted_between_them(rng):
    messages = messages_of(with_noise(rng, user(rng, COUNT, 2, 1.5) * between(0.5, 2)))
    busy = [m for m in messages if isinstance(m, Decision) and m.states[2] == "B"]
    table = granted(messages, COUNT)
    assert len(busy) > 10
    assert not any(table[2, between(decision.sensed_s + 1e-6, decision.end_s)].any() for decision in busy)


@pytest.mark.parametrize(("snr_db", "within_s"), [(10, 2.5e-3), (20, 3e-4), (40, 1.7e-4)])
def test_on_a_narrow_channel_a_stronger_user_is_heard_sooner(rng, snr_db, within_s):
    on = (TIMES_S % 0.1 > 0.07) & (TIMES_S % 0.1 < 0.075)
    signal = band_noise(rng, COUNT, RATE_HZ, 6250, 1e4, 0.0125) * level(snr_db) * on
    messages = messages_of(with_noise(rng, signal), band={"channels": 64, "channel_width_hz": 12_500})
    table = granted(messages, COUNT, 64)
    assert table[32, on].sum() / RATE_HZ / 12 < within_s
    assert table[np.r_[:20, 44:64]].mean() > 0.95


def test_a_steady_strong_user_does_not_trouble_its_narrow_neighbours(rng):
    signal = band_noise(rng, COUNT, RATE_HZ, 6250, 1e4, 0.0125) * level(30)
    messages = messages_of(with_noise(rng, signal), band={"channels": 64, "channel_width_hz": 12_500})
    assert granted(messages, COUNT, 64)[np.r_[:32, 33:64], 100_000:].all()


@pytest.mark.parametrize("loss_db", [4, 8])
def test_the_watch_allows_for_a_dip_of_the_gain(rng, loss_db):
    packet = between(0.61, 0.63)
    samples = with_noise(rng, user(rng, COUNT, 2, 7) * packet + user(rng, COUNT, 6, 35) * between(0.5, 0.7))
    table = granted(messages_of(samples * level(-loss_db * between(0.5, 0.7))), COUNT)
    assert table[2, packet].mean() < 0.05
    assert table[0, between(0.55, 0.69)].mean() > 0.9


def test_a_fading_user_keeps_its_channel_through_a_deep_fade(rng):
    fading = np.clip(np.abs(np.sin(np.pi * TIMES_S / 0.3)) * 1.15 - 0.15, 0, 1)
    table = granted(messages_of(with_noise(rng, user(rng, COUNT, 2, 15) * fading)), COUNT)
    assert not table[2, between(0.45, 1.2)].any()


def test_a_radar_whose_pulses_are_often_missed_keeps_its_channels(rng):
    signal = np.zeros(COUNT, complex)
    signal[300_000::1000] = level(28)
    assert granted(messages_of(with_noise(rng, signal)), COUNT)[:, between(0.4, 1.2)].mean() < 0.02


def test_a_pulse_that_a_mean_would_hide_is_seen(rng):
    signal = np.zeros(COUNT, complex)
    signal[500_000:500_020] = carrier(20, RATE_HZ, CENTERS_HZ[2], 50)
    assert not granted(messages_of(with_noise(rng, signal)), COUNT)[2, between(0.5002, 0.5003)].any()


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
    assert not table[:, between(0.5012, 0.512)].any()
    assert table[:, between(0.7, 1.2)].all()


def test_nothing_rests_on_later_samples(rng):
    """The floor may, so it is stated."""
    past = with_noise(rng, user(rng, COUNT, 2, 15) * (TIMES_S % 0.13 < 0.02))
    other = past + 30 * between(0.69, 1.2) * user(rng, COUNT, 5, 15)

    def until_the_change(samples):
        messages = messages_of(samples, noise={"floor_dbfs": -70})
        return story(m for m in messages if (m.sensed_s if isinstance(m, Decision) else m.at_s) <= 0.69)

    assert until_the_change(past) == until_the_change(other)


def test_alarms_do_not_depend_on_how_the_stream_is_cut(rng):
    signal = sum(user(rng, COUNT, channel, 9) * between(0.1 * channel, 2) for channel in range(1, CHANNELS))
    samples, results = with_noise(rng, signal).astype(np.complex64), []
    for step in 190, 512, 100_001:
        watch, no_claims = new_watch(), np.empty((0, 5), np.int64)
        ends = [*range(step, COUNT, step), COUNT]
        results.append(np.concatenate([watch.scan(samples[watch.first : end], no_claims) for end in ends]))
    assert results[0].tolist() == results[1].tolist() == results[2].tolist()
    starts_s = {channel: at_s for channel, (at_s, _) in alarms_in(results[0]).items()}
    assert starts_s == pytest.approx({channel: 0.1 * channel for channel in range(1, CHANNELS)}, abs=1e-3)


def test_p_clear_predicts_the_collisions_with_random_packets(rng):
    time_s = times_s(6)
    on = np.repeat(rng.random((CHANNELS, len(time_s) // 2000)) < 0.004, 2000, axis=1)
    signal = sum(user(rng, len(time_s), channel, 15) * on[channel] for channel in range(0, CHANNELS, 2))
    on[1::2] = False
    predicted = happened = 0
    for decision in messages_of(with_noise(rng, signal)):
        if isinstance(decision, Decision):
            assert all(clear <= idle for clear, idle in zip(decision.p_clear, decision.p_idle, strict=True))
            predicted += sum(1 - decision.p_clear[channel] for channel in decision.idle)
            span = slice(round(decision.sensed_s * RATE_HZ), round(decision.end_s * RATE_HZ))
            happened += on[decision.idle, span].any(axis=1).sum()
    assert happened / 2 < predicted < 2 * happened


@pytest.mark.parametrize(("channel", "snr_db"), [(3, 20), (4, 15), (7, 10)])
def test_a_claim_covers_the_macs_signal_but_not_a_user_nearby(rng, channel, snr_db):
    sending = (TIMES_S % 0.01 < 0.007) & (TIMES_S > 0.1)
    signal = user(rng, COUNT, 2, 40) * sending + user(rng, COUNT, channel, snr_db) * between(1.002, 2)
    watch, claims = new_watch(), np.array([[2, 99_000, COUNT, 0, 0]])
    alarms = alarms_in(watch.scan(with_noise(rng, signal).astype(np.complex64), claims))
    assert list(alarms) == [channel]
    assert 1.002 < alarms[channel][0] < 1.003


def test_a_claim_excuses_only_its_own_clipping(rng):
    for channel, reasons in (0, set()), (5, {"signal", "clipped"}):
        samples = with_noise(rng, user(rng, COUNT, channel, 35) * between(0.5, 2)).astype(np.complex64)
        alarms = alarms_in(new_watch(clip_level=20).scan(samples, np.array([[0, 0, COUNT, 0, 0]])))
        assert {reason for _, reason in alarms.values()} == reasons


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


@pytest.mark.parametrize("interval_s", [0.002, 0.04])
def test_without_the_watch_nothing_is_granted_between_decisions(rng, interval_s):
    samples = with_noise(rng, user(rng, COUNT, 2, 25) * between(0.5, 0.6))
    messages = messages_of(samples, sensing={"watch": False, "interval_s": interval_s})
    assert {type(message) for message in messages} == {Decision}
