"""Values as people type them."""

import numpy as np
import pytest
from support import cli, free_port, noise, sense, sensor_for

from sdr_sense import InputError, Sensor, Subscriber
from sdr_sense.cli.parser import join_units
from sdr_sense.recordings.reader import open_recording
from sdr_sense.settings.reading import assignment, load_settings, nest
from sdr_sense.stream.endpoints import complete_endpoint

TYPED = {
    "band.channel_width_hz": {"12,5k": 12500, "12.5 kHz": 12500, "0,125M": 125e3, "1,000,000": 1e6, "200 000": 2e5},
    "band.center_hz": {"433,92 MHz": 433.92e6, "1,090.5M": 1090.5e6, "915_000_000": 915e6, "915\u00a0MHz": 915e6},
    "radio.sample_rate_hz": {"2.4 MS/s": 2.4e6, "2,4Msps": 2.4e6, "2e6": 2e6, "auto": None},
    "radio.gain_db": {"auto": None, "AUTO": None, "\u22123 dB": -3, "+30dB": 30, "49,6": 49.6},
    "sensing.interval_s": {"100msec": 0.1, "5min": 300, "0,5 s": 0.5, "1 hour": 3600, "250 \u00b5s": 250e-6},
    "sensing.max_miss": {"1%": 0.01, "0,5 %": 0.005, "1e-3": 1e-3, "0,01": 0.01, "none": None},
    "sensing.watch": {"yes": True, "Off": False, "1": True, "TRUE": True, "auto": None},
    "sensing.front_end": {"Filter-Bank": "filterbank", "auto": None},
    "sensing.reward": {"2": 2, "1, 2.5": (1, 2.5), "[1, 2]": (1, 2)},
    "noise.relearn_s": {"never": None, "inf": None, "2 minutes": 120},
    "band.exclude": {"3,4": (3, 4), "3": (3,), "3 4": (3, 4), "1,3-5": (1, 3, 4, 5), "ch21": ("ch21",), "none": ()},
    "band.names": {"1,2": ("1", "2"), "[1, 2]": ("1", "2"), "a b, 007": ("a b", "007"), "[a,b]": ("a", "b")},
    "band.channels": {"16": 16, "16.0": 16, "1k": 1000},
    "run.seed": {"9007199254740993": 9007199254740993},
    "sim.snr_db": {"6,20": (6, 20), "10": (10, 10), "-3dB, 0dB": (-3, 0)},
    "sim.waveforms": {"OFDM": ("ofdm",), "noise,single_carrier": ("noise", "single-carrier")},
}


@pytest.mark.parametrize("name", TYPED)
def test_what_has_one_meaning_is_accepted_by_set_and_in_quotes(name):
    table, key = name.split(".")
    for text, meant in TYPED[name].items():
        for layer in assignment(f"{name}={text}"), nest(name, text):
            assert getattr(getattr(load_settings([layer]), table), key) == meant, text


@pytest.mark.parametrize(
    ("text", "question"),
    [
        ("band.center_hz=433,920M", "433.920M or 433920M"),
        ("sensing.interval_s=5m", "5ms or 5min"),
        ("sensing.reward=1,5", r"1.5 or \[1, 5\]"),
        ("radio.gain_db=off", "a number of dB"),
        ("band.center_hz=1.2.3M", "must be a frequency"),
        ("band.center_hz=91 5M", "must be a frequency"),
        ("band.plan=wifi", "wifi-2.4 or wifi-5"),
    ],
)
def test_what_has_two_is_questioned(text, question):
    with pytest.raises(InputError, match=question):
        load_settings([assignment(text)])


@pytest.fixture
def bare(tmp_path):
    noise(np.random.default_rng(0), 100_000, 1e-4).astype(np.complex64).tofile(tmp_path / "x.cf32")
    return tmp_path / "x.cf32"


def test_a_frequency_without_its_unit_is_questioned_but_baseband_is_not(bare):
    for radio in ["--radio", "sim"], [bare, "--sample-rate", "1M"], ["--radio", "pluto:ip:127.0.0.1:1"]:
        with pytest.raises(InputError, match=r"did you mean 100\.9M"):
            sensor_for(*radio, "--center", "100.9")
    with pytest.raises(InputError, match="did you mean 98M"):
        sensor_for("--start", 88, "--stop", 108)
    assert sense(bare, "--sample-rate", "1M", "--center", 0)[0].first_center_hz == -375e3


def test_a_unit_may_be_a_word_of_its_own():
    typed = ["run", "--center", "915", "MHz", "--set", "a.b=5", "min", "--gain=3", "dB", "--channels", "4", "my.toml"]
    assert join_units(typed) == ["run", "--center", "915MHz", "--set", "a.b=5min", "--gain=3dB", *typed[-3:]]


def test_paths_and_endpoints_as_people_give_them(bare, monkeypatch):
    monkeypatch.setenv("HOME", str(bare.parent))
    (bare.parent / "my.toml").write_text('[radio]\ndevice = "~/x.cf32"\nsample_rate_hz = "1M"\n')
    port = free_port()
    done = cli("run", "~/my.toml", "--center", "915", "MHz", "--publish", f"127.0.0.1:{port}")
    assert f"Publishing on tcp://127.0.0.1:{port}" in done.stderr
    Subscriber(f"localhost:{port}").close()
    assert [complete_endpoint(text) for text in ("5556", ":5556", "TCP://a:1", "[::1]:2", "ipc://a:1")] == [
        *("tcp://127.0.0.1:5556", "tcp://127.0.0.1:5556", "tcp://a:1", "tcp://[::1]:2", "ipc://a:1")
    ]
    with pytest.raises(InputError, match="other hosts"):
        sensor_for("--publish", "0.0.0.0:5556")


def test_a_short_recording_gets_a_shorter_interval_unless_one_is_given(bare):
    options = [bare, "--sample-rate", "12M", "--center", "1G"]
    assert [decision.end_s for decision in sense(*options)] == [0.0083]
    with pytest.raises(InputError, match="too short for one interval"):
        sense(*options, "--interval", "40ms")
    settings = {"radio": {"sample_rate_hz": 12e6}, "band": {"center_hz": 1e9}}
    with Sensor(settings, samples=[np.fromfile(bare, np.complex64)]) as sensor:
        assert next(sensor).end_s == 0.0083


def test_a_run_may_be_given_its_length():
    assert len(sense("--duration", "0.2 s", "--channels", 4)) == 5


@pytest.mark.parametrize(("name", "side", "format"), [("A.C16", "A.TXT", "ci16_le"), ("a.c8", "A.txt", "ci8")])
@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_portapack_capture_is_read_with_its_side_file(tmp_path, name, side, format, encoding):
    (tmp_path / name).write_bytes(bytes(range(256)))
    (tmp_path / side).write_bytes(
        "center_frequency=433920000\r\nSample_Rate = 500000\r\nlatitude=0\r\n".encode(encoding)
    )
    with open_recording(str(tmp_path / name)) as recording:
        assert (recording.format, recording.sample_rate_hz, recording.center_hz) == (format, 5e5, 433.92e6)
    (tmp_path / side).write_text("sample_rate=fast\n")
    with pytest.raises(InputError, match="sample_rate must be a number"):
        open_recording(str(tmp_path / name))
