"""The watch on the emulated radios."""

import json
import time

import pytest
from emulated import judged, until
from support import all_messages, free_endpoint, sensor_for, story, wait_for

from sdr_sense import Decision, Grant, Withdrawal


def provoke(messages, disturb, calm, reason):
    """The messages up to a withdrawal for this reason. The radio is disturbed just after each full grant."""
    seen = []
    for message in messages:
        seen.append(message)
        assert len(seen) < 100, seen[-5:]
        if not isinstance(message, Decision):
            if isinstance(message, Withdrawal) and message.reason == reason:
                return seen
        elif judged(message) and len(message.idle) == 8:
            disturb()
        else:
            calm()
    raise AssertionError("the run ended first")


def test_an_arrival_and_lost_samples_are_withdrawn_and_replayed(emulator, tmp_path):
    with sensor_for(*emulator.options(), "--watch", "--record", tmp_path / "run") as sensor:
        messages = sensor.messages()
        seen = provoke(messages, lambda: emulator.occupy([5]), lambda: emulator.occupy([]), "signal")
        assert seen[-1].channels == [5]
        seen += provoke(messages, lambda: emulator.fault("overflow"), lambda: emulator.occupy([]), "gap")
        assert len(seen[-1].channels) == 8
        seen += [next(messages) for _ in range(4)]
    assert not emulator.state()["transmitted"]
    whole = [message for message in seen if message.seq < seen[-1].seq][:-1]  # a recording's end is not renewed
    assert story(all_messages("--radio", f"file:{tmp_path / 'run'}"))[: len(whole)] == story(whole)


@pytest.mark.parametrize(
    ("kind", "fault", "reason"),
    [
        ("pluto", "error", "gap"),
        ("pluto", "short", "gap"),
        ("pluto", "zeros", "dropout"),
        ("soapy", "error", "gap"),
        ("soapy", "silent_gap", "gap"),
    ],
)
def test_a_fault_in_mid_interval_withdraws_everything_and_passes(emulators, kind, fault, reason):
    emulator = emulators(kind)
    with sensor_for(*emulator.options(), "--watch") as sensor:
        messages = sensor.messages()
        for _ in range(2):
            assert len(provoke(messages, lambda: emulator.fault(fault), lambda: None, reason)[-1].channels) == 8


def test_a_loss_is_withdrawn_before_the_stream_is_mended_however_long_that_takes(emulator, monkeypatch):
    with sensor_for(*emulator.options(), "--watch") as sensor:
        radio, messages, lost_s = sensor.source.radio, sensor.messages(), []
        until(messages, lambda message: isinstance(message, Decision) and len(message.idle) == 8)
        read, stop = radio._read_stream, radio._stop_stream

        def noting_the_loss(count):
            samples = read(count)
            lost_s.extend([radio.clock.now_s()] * (samples is None))
            return samples

        def blocking():
            assert sensor.counters["withdrawn"] == 8
            time.sleep(0.15)
            stop()

        monkeypatch.setattr(radio, "_read_stream", noting_the_loss)
        monkeypatch.setattr(radio, "_stop_stream", blocking)
        emulator.fault("overflow", count=3)
        withdrawal = next(messages)
    assert (withdrawal.reason, len(withdrawal.channels)) == ("gap", 8)
    assert -1e-6 < withdrawal.at_s - lost_s[0] < 5e-3, "it is dated when it was known, and no earlier"


def test_a_driver_that_blocks_without_a_word_has_everything_withdrawn_meanwhile(emulator, monkeypatch):
    with sensor_for(*emulator.options(), "--watch") as sensor:
        radio, messages = sensor.source.radio, sensor.messages()
        decision = until(messages, lambda message: isinstance(message, Decision) and len(message.idle) == 8)[-1]

        def blocking(count):
            monkeypatch.setattr(radio, "_read_stream", read)
            time.sleep(0.11)  # over half of the interval
            wait_for(lambda: sensor.counters["withdrawn"] == 8, "a withdrawal while the driver blocks")
            return read(count)

        read = radio._read_stream
        monkeypatch.setattr(radio, "_read_stream", blocking)
        withdrawal = next(messages)
        assert (withdrawal.reason, withdrawal.channels) == ("gap", decision.idle)
        assert next(m for m in messages if isinstance(m, Grant)).at_s > withdrawal.at_s


def test_a_run_that_is_closed_withdraws_what_it_had_granted(soapy, tmp_path):
    with sensor_for(*soapy.options(), "--watch", "--events", tmp_path / "events") as sensor:
        until(sensor.messages(), lambda message: isinstance(message, Grant) and len(message.channels) == 8)
    last = json.loads((tmp_path / "events").read_text().splitlines()[-1])
    assert (last["topic"], last["reason"], len(last["channels"])) == ("withdraw", "stopped", 8)


def test_a_watch_that_lags_withdraws_everything_though_no_sample_is_lost(pluto):
    with sensor_for(*pluto.options(), "--watch") as sensor:
        messages = sensor.messages()
        decision = until(messages, lambda message: isinstance(message, Decision) and len(message.idle) == 8)[-1]
        time.sleep(0.12)  # over half of the interval, and under half of what the Pluto queues
        withdrawal = next(messages)
        assert (withdrawal.seq, withdrawal.reason, withdrawal.channels) == (decision.seq, "gap", decision.idle)
        until(messages, lambda message: isinstance(message, Decision) and message.idle)
        assert sensor.counters["stream_gaps"] == 0


@pytest.mark.parametrize("claims", [False, True])
def test_a_live_radio_watches_by_default_only_with_claims(soapy, claims):
    with sensor_for(*soapy.options(), *["--claims", free_endpoint()] * claims) as sensor:
        assert (sensor.front_end.unwatched is None) == claims


def test_a_pluto_too_fast_for_its_link_says_so_and_carries_on(pluto, caplog):
    with sensor_for(*pluto.options(), "--watch", "--sample-rate=8M", "--intervals=2") as sensor:
        assert len(list(sensor.decisions())) == 2
    assert "There is no watch, because a Pluto's link carries" in caplog.text
