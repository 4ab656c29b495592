import itertools
import math
import tomllib

import numpy as np
import pytest
from air import CENTERS_HZ, RATE_HZ, granted, level, ofdm, times_s, user, with_noise
from support import all_messages, carrier, cli, noise

from sdr_sense import InputError
from sdr_sense.survey import bursts
from sdr_sense.survey.advice import is_better
from sdr_sense.survey.conduct import conduct
from sdr_sense.survey.forecast import Choice, Forecast, by_model
from sdr_sense.survey.traffic import Traffic
from sdr_sense.survey.writing import outlook, settings_text

BAND = ["--sample-rate", "1M", "--center", "1G", "--channels", 8]


def saved(tmp_path, samples):
    (samples * 1e-3).astype(np.complex64).tofile(tmp_path / "air.cf32")
    return tmp_path / "air.cf32"


def surveyed(path, **tables):
    radio = {"device": f"file:{path}", "sample_rate_hz": RATE_HZ}
    layers = [{"radio": radio, "band": {"center_hz": 1e9, "channels": 8}}, tables]
    return conduct(layers, 10.0, lambda: False, lambda *_: None)


def framed(rng, seconds, channel, snr_db, burst_s, period_s):
    on = times_s(seconds) % period_s < burst_s
    return user(rng, len(on), channel, snr_db) * on


@pytest.mark.parametrize(("snr_db", "burst_s", "period_s"), [(20, 4e-4, 0.01), (8, 5e-3, 0.02), (35, 0.1, 0.1008)])
def test_floor_level_occupancy_and_lengths_are_measured(tmp_path, snr_db, burst_s, period_s):
    rng = np.random.default_rng(0)
    result = surveyed(saved(tmp_path, with_noise(rng, framed(rng, 0.6, 2, snr_db, burst_s, period_s))))
    busy, quiet = result.traffic[2], result.traffic[6]
    assert np.median(busy.bursts_s()) == pytest.approx(burst_s, rel=0.2)
    assert np.median(busy.gaps_s()) == pytest.approx(period_s - burst_s, rel=0.2)
    assert busy.occupancy() == pytest.approx(burst_s / period_s, rel=0.15)
    assert busy.level_db() == pytest.approx(snr_db, abs=1)
    assert (quiet.occupancy(), quiet.level_db()) == (0, None)
    assert quiet.floor_dbfs == pytest.approx(-70, abs=0.5)
    assert result.flaws == []


def test_the_viterbi_pass_finds_the_best_path_of_all():
    rng = np.random.default_rng(1)
    paths = np.array(list(itertools.product([False, True], repeat=10)))
    for _ in range(50):
        powers = rng.gamma(8, 1 / 8, 10) * rng.choice([1, 6], 10)
        changes = np.diff(paths, axis=1).sum(axis=1) + paths[:, [0, -1]].sum(axis=1) / 2
        scores = paths @ (8 * (0.75 * powers - math.log(4))) - bursts._PRICE * changes
        assert bursts._likeliest(powers, 8.0, 4.0).tolist() == paths[scores.argmax()].tolist()


def test_a_weak_user_lowers_the_least_snr_and_the_settings_run_as_written(tmp_path):
    rng = np.random.default_rng(2)
    on = times_s(1) % 0.25 > 0.11
    path = saved(tmp_path, with_noise(rng, user(rng, len(on), 5, -1) * on))
    (tmp_path / "my.toml").write_text("# mine\n")
    names = ["--set", 'band.names=["a\\"\\n","<b>",3,4,5,6,7,"\\u001b[2J"]']
    printed = cli("survey", path.name, *BAND, *names, "--out", "my.toml", cwd=tmp_path).stdout
    assert "\x1b" not in printed
    assert (tmp_path / "my.toml.bak").read_text() == "# mine\n"
    assert (tmp_path / "my.png").read_bytes().startswith(b"\x89PNG")
    assert tomllib.loads((tmp_path / "my.toml").read_text())["sensing"]["min_snr_db"] <= 3
    advised = all_messages(tmp_path / "my.toml")
    assert advised[0].names[:2] == ('a"\n', "<b>")
    assert granted(advised, len(on))[5, on].mean() < 0.1
    assert granted(all_messages(path, *BAND), len(on))[5, on].mean() > 0.2
    assert granted(advised, len(on))[0].mean() > 0.85


def test_the_forecast_is_what_a_run_then_does(tmp_path):
    rng = np.random.default_rng(3)
    on = times_s(2) % 0.173 < 0.013
    path = saved(tmp_path, with_noise(rng, user(rng, len(on), 1, 15) * on))
    forecast = surveyed(path, sensing={"watch": False}).advice.at_defaults
    harm = granted(all_messages(path, *BAND, "--no-watch"), len(on))[1, on].mean()
    assert forecast.harm == pytest.approx(harm, abs=0.02)
    assert harm > 0.2


def test_the_model_agrees_with_a_sensor_that_tests_once_an_interval():
    rng = np.random.default_rng(4)
    lengths = rng.geometric(np.tile([1 / 300, 1 / 60], 3000))
    snr = np.repeat(np.tile([0.0, 50.0], 3000), lengths)[:1_000_000]
    allowed = np.repeat(snr[::100] == 0, 100)
    forecast = by_model([Traffic(0.0, 1e-3, [snr], [snr])], Choice(0.1, 6.0, False), usable_share=1.0)
    assert forecast.harm == pytest.approx(allowed[snr > 0].mean(), abs=0.02)
    assert forecast.offered == pytest.approx(allowed[snr == 0].mean(), abs=0.02)


def test_neither_figure_is_bought_with_the_other():
    old = Forecast(0.1, 0.1, 0.6)
    assert is_better(Forecast(0.01, 0.01, 0.58), old)
    assert is_better(Forecast(0.07, 0.07, 0.7), old)
    assert not is_better(Forecast(0.11, 0.11, 0.95), old)
    assert not is_better(Forecast(0.0, 0.0, 0.2), old)
    assert not is_better(Forecast(math.nan, math.nan, 0.95), Forecast(math.nan, math.nan, 0.6))


def test_dc_spurs_and_images_are_pointed_out(tmp_path):
    rng = np.random.default_rng(5)
    strong = user(rng, 400_000, 6, 40)
    x = with_noise(rng, strong + level(-30) * strong.conj() + 0.5 + carrier(400_000, RATE_HZ, CENTERS_HZ[4], 0.1))
    dc, spurs, images = surveyed(saved(tmp_path, x)).flaws
    assert dc.startswith("DC") and "1 GHz" in dc
    assert spurs.startswith("Spurs") and "1.0000" in spurs and "in channel 4)" in spurs and "channel 6" not in spurs
    assert images.startswith("Images") and "dB, in channel 1)" in images


def test_clipping_and_a_doubtful_floor_are_pointed_out(tmp_path):
    rng = np.random.default_rng(6)
    (doubt,) = surveyed(saved(tmp_path, with_noise(rng, 3 * ofdm(rng, 400_000)))).flaws
    assert "Doubtful floor" in doubt and "cyclic prefix" in doubt
    loud = 5 * noise(rng, 400_000) + 100 * framed(rng, 0.4, 2, 15, 0.01, 0.2)
    np.clip(np.rint(loud.view(float)), -128, 127).astype(np.int8).tofile(tmp_path / "air.cs8")
    assert any(flaw.startswith("Clipping") for flaw in surveyed(tmp_path / "air.cs8").flaws)


def test_a_hopping_simulator_is_surveyed_window_by_window():
    layers = [{"band": {"plan": "ieee802154-915"}, "sim": {"always_busy": [3], "idle_probability": 1}}]
    result = conduct(layers, 0.2, lambda: False, lambda *_: None)
    assert [round(channel.occupancy()) for channel in result.traffic] == [0, 0, 0, 1, 0, 0, 0, 0, 0, 0]
    assert tomllib.loads(settings_text(result))["band"] == {"plan": "ieee802154-915"}


def test_it_overwrites_no_recording_and_never_transmits(tmp_path):
    path = saved(tmp_path, noise(np.random.default_rng(7), 100_000))
    assert "holds no settings" in cli("survey", path, *BAND, "--out", path, status=2).stderr
    with pytest.raises(InputError, match="not behind a mixer"):
        conduct([{"sensing": {"front_end": "analog"}}], 1.0, lambda: False, lambda *_: None)


def test_a_watch_that_is_merely_off_by_default_is_left_for_claims_to_switch_on(tmp_path):
    path = saved(tmp_path, noise(np.random.default_rng(0), RATE_HZ // 4))
    for sensing, written in ({"front_end": "digital"}, "auto"), ({"watch": False}, False):
        assert tomllib.loads(settings_text(surveyed(path, sensing=sensing)))["sensing"]["watch"] == written


def test_after_lost_samples_there_is_no_forecast_for_a_watch(tmp_path):
    rng = np.random.default_rng(0)
    result = surveyed(saved(tmp_path, with_noise(rng, framed(rng, 0.3, 2, 20, 0.005, 0.02))))
    assert result.advice.choice.watch and "offered" in outlook(result)
    result.hearing.lost_share = 0.24
    assert "24% of the samples were lost" in outlook(result) and "offered" not in outlook(result)
