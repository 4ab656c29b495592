"""Ordinary input that could be taken for something else: it is read as meant, or the run says what it did."""

import json
import logging
import subprocess

import numpy as np
import pytest
from support import COMMAND, cli, noise, sense, sensor_for

from sdr_sense import InputError
from sdr_sense.settings.units import format_rate

BAND = "--sample-rate", "1M", "--center", "868M", "--channels", 8, "--publish", "none"
WIFI = "--band", "wifi-2.4", "--intervals", 1


def stored(format_name):
    values = 0.05 * noise(np.random.default_rng(0), 200_000).view(np.float64)
    return {
        "cu8": np.rint(128 * values + 127.5).astype(np.uint8),
        "ci8": np.rint(128 * values).astype(np.int8),
        "ci16_le": np.rint(32768 * values).astype("<i2"),
        "cf32_le": values.astype("<f4"),
    }[format_name].tobytes()


def excluded(*args):
    with sensor_for(*args) as sensor:
        return [sensor.source.plan.names[channel] for channel in sensor.source.settings.band.exclude]


def test_numbers_stay_indices_and_the_run_names_what_they_exclude(caplog):
    caplog.set_level(logging.INFO)
    assert excluded(*WIFI, "--set", "band.exclude=1,6,11") == ["ch2", "ch7", "ch12"]
    assert "never granted: ch2 (2.417 GHz), ch7 (2.442 GHz), ch12 (2.467 GHz)" in caplog.text
    assert "give band.exclude=ch1,ch6,ch11" in caplog.text


@pytest.mark.parametrize(
    ("entries", "names"),
    [
        ("ch1,CH6", ["ch1", "ch6"]),
        ("2400M-2407M", ["ch1"]),
        ("2400-2410MHz", ["ch1", "ch2"]),
        ("2.48G", ["ch13"]),
        ("ch1,2478M..2.5G", ["ch1", "ch13"]),
    ],
)
def test_names_and_frequencies_exclude_without_a_warning(caplog, entries, names):
    assert excluded(*WIFI, "--set", f"band.exclude={entries}") == names
    assert "band.exclude" not in caplog.text


@pytest.mark.parametrize("entry", ["2412.0", "2412.5", "2400.0-2410.5"])
def test_an_excluded_frequency_without_its_unit_is_refused(entry):
    with pytest.raises(InputError, match="unit"):
        excluded(*WIFI, "--set", f"band.exclude={entry}")


def test_excluded_frequencies_outlast_a_change_of_band_and_other_entries_are_missed_aloud(tmp_path, caplog):
    (tmp_path / "s.toml").write_text('version = 1\n[band]\nchannels = 30\nexclude = ["2400M-2407M", "ch20", 5]\n')
    assert excluded(tmp_path / "s.toml", *WIFI) == ["ch1"]
    assert caplog.text.count("no longer has ['ch20', 5]") == 1


def test_a_range_that_holds_no_channel_is_pointed_out(caplog):
    assert excluded(*WIFI, "--set", "band.exclude=900M-930M") == []
    assert "where none of the 13 channels" in caplog.text


@pytest.mark.parametrize("edges", [("902", "904M"), ("902M", "904"), ("2.4", "2.41G")])
def test_an_edge_without_its_unit_is_refused(edges):
    with pytest.raises(InputError, match="Hz"):
        sense("--start", edges[0], "--stop", edges[1], "--intervals", 1)


@pytest.mark.parametrize("radio", [[], ["-"]])
def test_samples_in_a_pipe_are_sensed_and_not_the_simulator(radio):
    command = [*COMMAND, "run", *radio, "--format", "cu8", "--no-pace", "--json", *map(str, BAND)]
    done = subprocess.run(command, input=stored("cu8"), capture_output=True, timeout=240, check=True)
    decisions = [json.loads(line) for line in done.stdout.splitlines()]
    assert [(d["states"], "simulated" in d["flags"]) for d in decisions] == [("I" * 8, False)] * 5


def test_a_format_without_samples_is_refused_and_samples_without_a_format_are_pointed_out(tmp_path):
    assert "there are none" in cli("run", "--format", "cu8", *BAND, stdin=subprocess.DEVNULL, status=2).stderr
    (tmp_path / "x").write_bytes(stored("cu8"))
    with (tmp_path / "x").open("rb") as samples:
        assert "There is data on stdin" in cli("run", "--intervals", 1, "--publish", "none", stdin=samples).stderr


@pytest.mark.parametrize("name", ["x.data", "x", "x.2024-01-02"])
def test_a_file_of_samples_may_have_any_name(tmp_path, name):
    (tmp_path / name).write_bytes(stored("cu8"))
    assert [decision.states for decision in sense(tmp_path / name, "--format", "cu8", *BAND)] == ["I" * 8] * 5


@pytest.mark.parametrize("true", ["cu8", "ci8", "ci16_le", "cf32_le"])
@pytest.mark.parametrize("given", ["cu8", "ci8", "ci16_le", "cf32_le"])
def test_samples_read_in_the_wrong_format_name_the_right_one(tmp_path, caplog, true, given):
    (tmp_path / "x.bin").write_bytes(stored(true))
    sensor_for(tmp_path / "x.bin", "--format", given, *BAND).__exit__(None, None, None)
    if (true, given) != ("ci8", "ci16_le"):  # two small signed bytes make a small word, so nothing can tell
        assert (f"Try --format {true}." in caplog.text) == (true != given)


def test_a_sample_rate_is_not_written_like_a_tuning():
    assert [format_rate(hz) for hz in (2_062_499.0, 48e3, 61.44e6)] == ["2.0625 MS/s", "48 kS/s", "61.44 MS/s"]


def test_examples_are_copied_and_never_overwritten(tmp_path):
    cli("examples", cwd=tmp_path)
    (tmp_path / "examples" / "mac.py").write_text("mine")
    assert "Kept examples/mac.py" in cli("examples", cwd=tmp_path).stdout
    assert (tmp_path / "examples" / "mac.py").read_text() == "mine"
