import json
import re
import signal
from dataclasses import replace

import numpy as np
import pytest
from qualify_calibration import qualify
from support import DATA, cli, essence, noise, running, sense, sensor_for, states

from sdr_sense import InputError
from sdr_sense.calibration import plot
from sdr_sense.calibration.estimate import weighted_nnls
from sdr_sense.calibration.file import Conditions, load, require_fit, save
from sdr_sense.cli.calibrate import run_bench
from sdr_sense.cli.options import settings_layers
from sdr_sense.cli.parser import build_parser
from sdr_sense.errors import RunError
from sdr_sense.radios.opening import open_source
from sdr_sense.radios.sim.radio import SimRadio
from sdr_sense.radios.sim.scene import Source

SMALL = ["--channels", 8, "--channel-width", "50k", "--interval", "20ms", "--seed", 1]
SAMPLE = DATA / "calibration-v1.json"


def sets(*assignments):
    return [word for assignment in assignments for word in ("--set", assignment)]


def source_for(*options):
    args = build_parser().parse_args(["calibrate", "--out", "unused", *map(str, [*SMALL, *options])])
    return open_source(settings_layers(args))


def calibrate(*options, source=None):
    return run_bench(source or source_for(*options), lambda _: None, lambda *_: None).calibration


def saved(calibration, tmp_path):
    save(calibration, tmp_path / "rig.json")
    return ["--calibration", tmp_path / "rig.json"]


def test_the_error_bars_cover_the_truth():
    rng = np.random.default_rng(0)
    design, truth, errors = rng.uniform(0, 1, (12, 4)), np.array([1e3, 5, 2, 30]), rng.uniform(0.01, 0.2, 12)
    fits = np.array(
        [weighted_nnls(design, design @ truth + errors * rng.standard_normal(12), errors) for _ in range(500)]
    )
    assert ((fits[:, 0] - truth) / fits[:, 1]).std(axis=0) == pytest.approx(1, abs=0.1)


def test_a_rig_is_recovered_and_the_calibration_pays():
    figures = qualify(rig=0, intervals=150)
    assert figures.signal_s <= 10
    assert np.abs(figures.wanted_db).max() < 0.2
    assert np.abs(figures.noise_db).max() < 0.2
    assert np.abs(figures.leaks_db).max() < 1
    true, calibrated, uncalibrated = figures.earnings.values()
    assert calibrated.utility > 0.9 * true.utility > uncalibrated.utility


def test_each_leak_is_found_at_its_level():
    matrix = calibrate(
        "--channels", 9, *sets("rig.adjacent_db=-20", "rig.image_db=-28", "rig.lo_leakage_dbfs=-35")
    ).matrix()
    relative_db = 10 * np.log10(np.maximum(matrix / matrix[1, 1], 1e-9))
    assert [relative_db[1, 2], relative_db[1, 7]] == pytest.approx([-20, -28], abs=0.7)
    assert relative_db[-1, 4] == pytest.approx(-35 - 20 * np.log10(0.9 / 4), abs=0.7)
    assert relative_db[1, 5] == -90


@pytest.mark.parametrize("front_end", ["digital", "filterbank"])
def test_a_stock_radio_shows_its_ripple_and_iq_image(tmp_path, front_end):
    rig = ["--front-end", front_end, *sets("rig.channel_ripple_db=3", "rig.iq_phase_deg=6")]
    source = source_for(*rig)
    calibration = calibrate(source=source)
    matrix, gains = calibration.matrix(), source.radio.rig.channel_gains
    assert matrix.diagonal() / matrix[0, 0] == pytest.approx(gains / gains[0], rel=0.03)
    assert matrix[6, 1] / matrix[1, 1] == pytest.approx(np.tan(np.radians(3)) ** 2, rel=0.15)
    decisions = sense(*SMALL, *rig, *saved(calibration, tmp_path), "--intervals", 50, *sets("sim.always_busy=[2]"))
    assert all(decision.flags == ["simulated"] for decision in decisions)
    assert "I" not in states(decisions)[:, 2]
    assert (states(decisions) == "I").mean() > 0.4


def test_a_nonlinear_mixer_limits_the_group(tmp_path):
    rig = sets("rig.intermodulation_db=-18")
    calibration = calibrate(*rig)
    assert calibration.trusted_group < 4
    assert not calibration.linearity[-1].linear
    decisions = sense(*SMALL, *rig, *saved(calibration, tmp_path), "--intervals", 20)
    assert max(len(test.channels) for d in decisions for test in d.tests) == calibration.trusted_group
    with sensor_for(*SMALL, *rig, *saved(calibration, tmp_path), *sets("sensing.max_group=8")) as sensor:
        assert sensor.front_end.beat.largest_group <= calibration.trusted_group


def test_a_stock_radios_picture_has_frequencies_and_dbfs(monkeypatch):
    figures = []
    monkeypatch.setattr(plot, "save_png", lambda figure, _: figures.append(figure))
    source = source_for("--front-end", "filterbank", "--signal", "none", *sets("sim.noise_dbfs=-50"))
    plot.draw(run_bench(source, lambda _: None, lambda *_: None), None)
    centers_mhz, levels_dbfs = figures[0].axes[0].lines[0].get_data()
    assert list(centers_mhz) == pytest.approx(915 + 0.05 * (np.arange(8) - 3.5))
    assert list(levels_dbfs) == pytest.approx([-50 - 10 * np.log10(8)] * 8, abs=0.3)


def test_a_channel_that_cannot_be_heard_stays_unknown(tmp_path):
    source = source_for(*sets("rig.seed=1"))
    source.radio.rig.tone_gains[5] = 1e-5
    source.radio.rig.settings = type(source.radio.rig.settings)(tone_ripple_db=1)
    decisions = sense(*SMALL, *saved(calibrate(source=source), tmp_path), "--intervals", 100)
    assert set(states(decisions)[:, 5]) == {"?"}


def test_a_channel_that_a_busy_one_leaks_into_is_kept_out_of_groups(tmp_path):
    rig = sets("rig.image_db=-15", "sim.idle_probability=1", "sim.always_busy=[1]", "sim.snr_db=[30,30]")
    with sensor_for(*SMALL, *rig, *saved(calibrate(*rig), tmp_path), "--intervals", 100) as sensor:
        decisions = list(sensor.decisions())
        clean, _ = sensor.decider.leaks.expected(sensor.decider.beliefs)
    assert clean[6] < 0.5 < 0.9 < clean[3]
    assert not any(6 in test.channels and len(test.channels) > 1 for d in decisions[10:] for test in d.tests)


@pytest.mark.parametrize("front_end", ["analog", "filterbank"])
def test_levels_in_dbm(tmp_path, front_end):
    """The simulated generator stands 35 dB over the noise, so calling it -80 dBm puts the noise at -115."""
    rig = ["--front-end", front_end, *sets("rig.channel_ripple_db=3")]
    options = [
        *SMALL,
        *rig,
        *saved(calibrate(*rig, "--signal-dbm", -80), tmp_path),
        "--intervals",
        20,
        "--interval",
        "200ms",
    ]
    scene = sets("sim.always_busy=[3]", "sim.idle_probability=1", "sim.snr_db=[15,15]", "sensing.max_group=1")
    decisions = sense(*options, *scene, *sets("sensing.min_signal_dbm=-104"))
    for channel, expected_dbm in (3, -99.9), (6, -115):
        measured = [test.power_dbm for d in decisions for test in d.tests if test.channels == [channel]]
        assert np.mean(measured) == pytest.approx(expected_dbm, abs=0.7)
    assert "I" not in states(decisions)[:, 3]
    assert sensor_snr_db(*options, *sets("sensing.min_signal_dbm=-104")) == pytest.approx(11, abs=0.3)


def sensor_snr_db(*options):
    with sensor_for(*options) as sensor:
        return 10 * np.log10(sensor.front_end.min_snr)


@pytest.mark.parametrize("front_end", ["analog", "digital"])
def test_a_calibrated_run_replays_from_its_recording_alone(tmp_path, front_end):
    rig = ["--front-end", front_end, *sets("rig.noise_spread_db=2")]
    live = sense(*SMALL, *rig, *saved(calibrate(*rig), tmp_path), "--intervals", 20, "--record", tmp_path / "a")
    (tmp_path / "rig.json").unlink()
    assert essence(sense("--radio", f"file:{tmp_path}/a")) == essence(live)


@pytest.mark.parametrize("front_end", ["analog", "filterbank"])
def test_noise_that_has_risen_is_reported_and_not_trusted(tmp_path, front_end, caplog):
    options = ["--front-end", front_end, *saved(calibrate("--front-end", front_end, "--signal", "none"), tmp_path)]
    decisions = sense(*SMALL, *options, "--intervals", 30, *sets("sim.noise_dbfs=-38"))
    assert all("noise_moved" in decision.flags and not decision.idle for decision in decisions)
    assert re.search(r"moved \+(9|10)\.\d dB", caplog.text)


def test_a_recording_of_a_load_gives_a_noise_calibration(tmp_path):
    noise(np.random.default_rng(0), 500_000, 1e-4).astype("<c8").tofile(tmp_path / "load_100M_500k.cf32")
    calibration = calibrate("--radio", f"file:{tmp_path}/load_100M_500k.cf32")
    assert not calibration.known_signal
    assert calibration.noise == pytest.approx([1e-4] * 8, rel=0.03)


def disturb(monkeypatch, change):
    connect = SimRadio.put_on_input
    monkeypatch.setattr(SimRadio, "put_on_input", lambda radio, sources: connect(radio, change(sources)))


@pytest.mark.parametrize("front_end", ["analog", "filterbank"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sources: [], "check the cable"),
        (lambda sources: [replace(source, power=1e4) for source in sources], "clips"),
        (
            lambda sources: [Source(915e6 + 5e4 * i + 2e4, 0, 1e-5, "carrier") for i in range(-4, 4)] + sources,
            "interference",
        ),
    ],
)
def test_a_bad_bench_is_noticed(monkeypatch, front_end, change, message):
    disturb(monkeypatch, change)
    with pytest.raises(RunError, match=message):
        calibrate("--front-end", front_end)


@pytest.mark.parametrize("front_end", ["analog", "filterbank"])
def test_a_stray_carrier_is_not_learned_as_noise(monkeypatch, front_end):
    disturb(monkeypatch, lambda sources: [Source(915.03e6, 0, 6e-6, "carrier"), *sources])
    calibration = calibrate("--front-end", front_end)
    assert calibration.interference == [4]
    assert calibration.noise[4] == pytest.approx(calibration.noise[1], rel=0.15)


def test_the_stored_sample_opens_whole_and_warns_when_old(caplog):
    stored, calibration = json.loads(SAMPLE.read_text()), load(SAMPLE)
    assert (calibration.noise, len(calibration.responses)) == (stored["noise"], len(stored["responses"]))
    decisions = sense(*SMALL, "--calibration", SAMPLE, "--intervals", 5, *sets("calibration.max_age_days=1e-9"))
    assert all(decision.flags == ["simulated"] for decision in decisions)
    assert "days old" in caplog.text


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (["--center", "868M"], "center_hz is 868000000 but was 915000000"),
        (["--channels", 9], "channels is 9 but was 8"),
        (["--gain", 6], "gain_db is 6 but was 0"),
        (["--sample-rate", "200k"], "sample_rate_hz is 200000 but was 100000"),
        (["--front-end", "digital"], "front_end is 'digital' but was 'analog'"),
    ],
)
def test_other_settings_are_refused(option, message):
    with pytest.raises(InputError, match=message):
        sense(*SMALL, "--calibration", SAMPLE, *option)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut off"),
        (lambda text: "", "cut off"),
        (lambda text: "[]", "not a calibration"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "version 3"),
        (lambda text: text.replace('"tone": 3', '"tone": 2'), "checksum"),
        (lambda text: text.replace('"noise"', '"nose"'), "missing required field"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, damage, message):
    (tmp_path / "rig.json").write_text(damage(SAMPLE.read_text()))
    with pytest.raises(InputError, match=message):
        load(tmp_path / "rig.json")


def test_a_file_saved_again_by_an_editor_reads_the_same(tmp_path):
    (tmp_path / "rig.json").write_text(json.dumps(json.loads(SAMPLE.read_text()), indent=8), "utf-16", newline="\r\n")
    assert load(tmp_path / "rig.json") == load(SAMPLE)


def test_the_command_writes_a_file_and_a_picture_and_an_interruption_keeps_them(tmp_path):
    assert "largest group that can be trusted" in cli("calibrate", *SMALL, "--out", tmp_path / "rig.json").stdout
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert before["rig.png"].startswith(b"\x89PNG")
    with running("calibrate", "--channels", 128, "--out", tmp_path / "rig.json") as process:
        assert process.stderr.readline().startswith("noise")
        process.send_signal(signal.SIGINT)
        assert "interrupted" in process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_radio_that_was_named_by_its_serial_number_keeps_its_calibration_once_it_needs_an_address():
    def named(arguments):
        return Conditions(
            radio=f"soapy:{arguments}", front_end="digital", center_hz=1e9, channels=1, channel_width_hz=1e5
        )

    require_fit(named("driver=uhd,serial=A1"), named("addr=127.0.0.1,driver=uhd,serial=A1"), "it")
    with pytest.raises(InputError, match="other settings: radio"):
        require_fit(named("driver=uhd,serial=A1"), named("addr=127.0.0.1,driver=uhd,serial=B2"), "it")
