"""The patrol and --need, on the simulator and on generated air."""

import logging
import re
from dataclasses import replace

import numpy as np
import pytest
from air import granted, messages_of, times_s, user, with_noise
from support import all_messages, sensor_for, story

from sdr_sense import Decision, Grant, Withdrawal
from sdr_sense.engine import patrolling
from sdr_sense.engine.focus import Focus
from sdr_sense.radios.sim.radio import SimRadio
from sdr_sense.radios.sim.scene import busy_channels
from sdr_sense.stream.spans import Spans

MOMENT_S = 1e-4


def sim(**settings):
    return [f"--set=sim.{name}={value}" for name, value in {"snr_db": [15, 15], **settings}.items()]


PACKETS = "--channels=16", *sim(traffic="packets", burst_s=0.005, period_s=0.3, idle_probability=0.6)
ROAMING = "--channels=16", *sim(traffic="roaming", burst_s=0.03, change_s=2e-4)
HOPPING = "--channels=16", "--channel-width=100k", "--sample-rate=500k", "--front-end=filterbank"


def scored(*options):
    """Whether each channel was granted, and whether it was in use, at each moment; and the messages."""
    with sensor_for("--seed=1", *options) as sensor:
        messages, spans = list(sensor.messages()), Spans()
        scene, plan = sensor.source.radio.scene, sensor.source.plan
    decisions = [message for message in messages if isinstance(message, Decision)]
    for message in messages:
        spans.take(message)
    moments_s = np.arange(MOMENT_S / 2, decisions[-1].end_s, MOMENT_S)
    given = np.zeros((plan.channels, len(moments_s)), bool)
    for span in spans.pop_before(decisions[-1].end_s):
        given[list(span.channels), round(span.start_s / MOMENT_S) : round(span.end_s / MOMENT_S)] = True
    on_air = [scene.on_air(seq, part_s) for seq, part_s in enumerate(np.array_split(moments_s, len(decisions)))]
    return given, busy_channels(plan, scene, np.hstack(on_air)), messages


@pytest.mark.parametrize(
    ("options", "most_harm"),
    [(PACKETS, 0.1), (ROAMING, 0.06), ((*ROAMING, "--front-end=digital"), 0.03), ((*ROAMING, *HOPPING), 0.14)],
    ids=["packets", "roaming", "digital", "hopping"],
)
def test_users_who_arrive_between_tests_are_protected_and_the_rest_is_offered(options, most_harm):
    given, busy, _ = scored(*options, f"--intervals={100 if options is PACKETS else 50}")
    assert given[busy].mean() < most_harm
    assert given[~busy].mean() > 0.9


def test_a_roaming_user_takes_every_channel_in_time():
    _, busy, _ = scored(*ROAMING, "--no-watch", "--front-end=filterbank", "--intervals=150")
    assert busy.any(axis=1).all()
    assert busy.sum(axis=0).mean() == pytest.approx(6 * 0.03 / 0.2, rel=0.2)


def test_users_who_pause_stay_held():
    frames = sim(traffic="frames", burst_s=0.002, period_s=0.01, idle_probability=1, always_busy=[2, 5])
    given, busy, _ = scored("--channels=8", *frames, "--intervals=25")
    assert not given[[2, 5], 3000:].any()
    assert given[~busy.any(axis=1), 3000:].mean() > 0.98


@pytest.mark.parametrize("front_end", ["analog", "digital"])
def test_the_messages_do_not_depend_on_how_far_glances_are_planned_ahead(monkeypatch, front_end):
    options = *ROAMING, f"--front-end={front_end}", "--set=sim.mac=claiming", "--seed=2", "--intervals=12"
    usual = all_messages(*options)
    for name in "_CHUNK_S", "_LONGEST_CHUNK_S":
        monkeypatch.setattr(patrolling, name, 1e-6)
    assert story(all_messages(*options)) == story(usual)


@pytest.mark.parametrize("more", [[], ["--policy=adaptive"], ["--need=2"], [*HOPPING, "--pace"]], ids=str)
def test_a_replay_repeats_the_patrol(tmp_path, more):
    original = all_messages(*ROAMING, *more, "--seed=3", "--intervals=10", "--record", tmp_path / "a")
    assert any(isinstance(message, Withdrawal) and message.reason == "signal" for message in original)
    replayed = all_messages("--radio", f"file:{tmp_path / 'a'}")
    assert story(replayed) == story(original)


@pytest.mark.parametrize(("value", "reason"), [(np.nan, "invalid"), (0, "dropout")])
def test_bad_samples_between_tests_withdraw_everything(value, reason):
    samples = with_noise(np.random.default_rng(0), np.zeros(600_000))
    samples[410_000:430_000] = value
    messages = messages_of(samples, "digital")
    table = granted(messages, len(samples))
    assert table[:, 400_000].all() and table[:, 450_000].all() and not table[:, 411_000:430_000].any()
    assert {message.reason for message in messages if isinstance(message, Withdrawal)} == {reason}


@pytest.mark.parametrize("options", [["--channels=16"], HOPPING], ids=["analog", "hopping"])
@pytest.mark.parametrize("lost_s", [0.215, 0.226])
def test_lost_samples_renew_nothing_and_end_every_grant_in_time(monkeypatch, options, lost_s):
    as_block = SimRadio._as_block

    def lossy(radio, codes, first, end):
        block = as_block(radio, codes, first, end)
        return replace(block, flags=("overflow",) * (block.start_s > lost_s))

    monkeypatch.setattr(SimRadio, "_as_block", lossy)
    monkeypatch.setattr(patrolling, "_LONGEST_CHUNK_S", 1e-3)
    given, _, messages = scored(*options, *sim(idle_probability=1), "--interval=80ms", "--intervals=5")
    assert given[:, round(lost_s / MOMENT_S)].all()
    round_s = 0.01 if options is HOPPING else 2e-3
    assert not [message for message in messages if isinstance(message, Grant) and message.at_s > lost_s + round_s]
    assert not given[:, round((lost_s + 0.04 + 3 * round_s) / MOMENT_S) :].any()


def test_at_a_low_least_snr_a_patrol_offers_more_than_the_tests_alone():
    options = "--channels=8", "--min-snr=-6", *sim(idle_probability=1), "--intervals=40"
    assert scored(*options)[0].mean() > scored(*options, "--no-watch")[0].mean()


def test_the_weakest_user_is_found_in_a_group_and_only_its_channel_stays_withdrawn():
    rng, time_s = np.random.default_rng(0), times_s(0.6)
    table = granted(
        messages_of(with_noise(rng, user(rng, len(time_s), 5, 6) * (time_s > 0.41)), "digital"), len(time_s)
    )
    assert table[5, 409_000] and not table[5, 425_000:].any()
    assert np.delete(table, 5, axis=0)[:, 430_000:].mean() > 0.98


@pytest.mark.parametrize("front_end", ["analog", "digital"])
def test_a_mac_that_claims_keeps_its_channels_and_a_user_beside_them_is_still_heard(front_end):
    mac = "--channels=16", "--need=2", f"--front-end={front_end}", "--intervals=30"
    given, _, messages = scored(*mac, *sim(mac="claiming", idle_probability=1))
    assert not [message for message in messages if isinstance(message, Withdrawal) and message.reason == "signal"][1:]
    assert (given.sum(axis=0) == 2).mean() > 0.8


def test_a_run_says_which_packets_it_protects(caplog):
    with caplog.at_level(logging.INFO):
        for options in ["--channels=16"], ["--no-watch"], ["--front-end=digital", "--watch"]:
            all_messages(*options, "--intervals=1")
    patrolled, unguarded, watched = (line for line in caplog.messages if line.startswith("Sensing"))
    figures = re.search(r"Patrolling groups of up to 8 every (\d+) us. It protects packets of ([\d.]+) ms", patrolled)
    assert float(figures[2]) == pytest.approx(10 * float(figures[1]) / 1e3, rel=0.05)  # half a round, and one glance
    assert "No watch" in unguarded and "packets of 200 ms" in unguarded
    assert "Watching every sample." in watched


@pytest.mark.parametrize(
    ("band", "burst_s", "period_s"), [("ble", 376e-6, 0.1), ("ieee802154-2.4", 4e-3, 0.25), ("lorawan-us915", 0.06, 2)]
)
def test_a_mac_that_needs_two_channels_of_a_wide_band_gets_two_that_are_watched(band, burst_s, period_s):
    packets = sim(traffic="packets", burst_s=burst_s, period_s=period_s, idle_probability=0)
    given, busy, _ = scored(f"--band={band}", "--need=2", *packets, "--intervals=3")
    assert given.sum(axis=0).max() == 2
    assert (given.sum(axis=0) == 2).mean() > 0.9
    assert given[busy].mean() < 0.01


@pytest.mark.parametrize("watch", ["--watch", "--no-watch"])
def test_it_moves_away_from_windows_that_are_busy(watch):
    busy_first = sim(idle_probability=1, always_busy=list(range(8)), waveforms=["carrier"])
    given, busy, _ = scored("--band=ble", "--need=2", watch, *busy_first, "--interval=50ms", "--intervals=10")
    assert not given[busy].any()
    assert given[:, -1].sum() == 2


@pytest.mark.parametrize("options", [["--front-end=analog"], ["--front-end=filterbank"], HOPPING], ids=str)
def test_no_more_is_granted_than_is_needed(options):
    given, _, messages = scored(*ROAMING, *options, "--need=5", "--intervals=20")
    assert given.sum(axis=0).max() == 5
    assert given.sum(axis=0).mean() > 4.2
    assert any("unneeded" in message.vetoes for message in messages if isinstance(message, Decision))


def test_the_focus_keeps_to_the_fewest_places_that_give_enough():
    focus = Focus([[0, 1], [2, 3, 4], [5, 6], [7]], 8, wanted=3, most_places=4, interval_s=0.1)
    assert np.flatnonzero(focus.channels).tolist() == [2, 3, 4]
    for _ in range(6):
        focus.note(np.isin(np.arange(8), [0, 1, 5, 6, 7]))
    assert np.flatnonzero(focus.channels).tolist() == [0, 1, 5, 6]


def test_a_burst_that_one_window_hears_withdraws_every_channel_that_holds_it():
    bursts = sim(
        traffic="frames", burst_s=0.1, period_s=0.77, idle_probability=1, always_busy=[6], waveforms=["carrier"]
    )
    _, busy, messages = scored("--band=wifi-2.4", *bursts, "--interval=0.2", "--intervals=5")
    first = next(message for message in messages if isinstance(message, Withdrawal))
    assert {5, 6, 7} <= set(first.channels) <= set(np.flatnonzero(busy.any(axis=1)))


def test_a_channel_with_beacons_is_held_once_one_has_been_heard():
    beacons = sim(traffic="frames", burst_s=2e-3, period_s=0.1024, idle_probability=1, always_busy=[0, 12])
    given, busy, _ = scored("--band=ble", *beacons, "--duration=4s")
    assert not given[[0, 12], 30_000:].any()
    assert given[~busy.any(axis=1)].mean() > 0.95
