"""LoRa below the noise, from the transmitter of the package lora-phy."""

import numpy as np
import pytest
from air import granted
from lora_phy import LoRaTransmitter
from support import carrier, noise, sense

from sdr_sense import Decision, InputError, Sensor
from sdr_sense.detectors.features import lora
from sdr_sense.dsp.lanes import LANES

RATE_HZ, OFFSETS_HZ = 1e6, np.array([-3e5, -1e5, 1e5, 3e5])
WIDTHS_HZ = np.full(4, 125e3)
NO_CLAIMS = np.empty((0, 5), np.int64)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def packet(rng, factor, snr_db, offset_hz, bandwidth_hz=125e3, rate_hz=RATE_HZ, length=4):
    transmitter = LoRaTransmitter(factor, bandwidth_hz, rate_hz, preamble_len=8)
    wave = transmitter.modulate(transmitter.encode(rng.integers(256, size=length, dtype=np.uint8)))
    return wave * carrier(len(wave), rate_hz, offset_hz, 10 ** (snr_db / 10) * bandwidth_hz / rate_hz)


def changes_in(samples, offsets_hz=OFFSETS_HZ, widths_hz=WIDTHS_HZ, rate_hz=RATE_HZ, claims=NO_CLAIMS, cuts=()):
    chirps, samples = lora.Chirps(rate_hz, offsets_hz, widths_hz), samples.astype(np.complex64)
    chirps.set_floor(np.ones(len(offsets_hz)))
    return np.concatenate([chirps.scan(samples[:end], 0, claims) for end in [*cuts, len(samples)]]).tolist()


@pytest.mark.parametrize("is_down", [False, True])
def test_the_kernel_matches_its_reference(rng, is_down):
    chips = noise(rng, LANES * 512).reshape(512, LANES) + 0.2 * lora._chirp(512)[:, None] ** (-1 if is_down else 1)
    ring, tables = np.zeros((4096, 2 * LANES), np.float32), lora._tables()
    ring[:512] = np.hstack([chips.real, chips.imag])
    lora._strongest_tones(ring.ravel(), 0, 512, is_down, tables)
    ratios = [lora._log_ratio(tables.scratch[lane], tables.scratch[LANES + lane], 512) for lane in range(LANES)]
    assert ratios == pytest.approx([lora.log_ratio_reference(lane, is_down) for lane in chips.T], abs=1e-3)


@pytest.mark.parametrize("factor", range(7, 13))
@pytest.mark.parametrize("is_down", [False, True])
def test_a_packet_is_heard_within_four_symbols_from_the_middle_of_its_payload(rng, factor, is_down):
    symbol, snr_db = 8 << factor, -5 - 2.5 * (factor - 7)
    wave = packet(rng, factor, snr_db, -1e5 + 8e3 if is_down else 1e5 + 8e3)[round(13.4 * symbol) :][: 8 * symbol]
    wave = np.pad(wave.conj() if is_down else wave, (round(1.3 * symbol), 7 * symbol))
    (began, channel, change), *_, (ended, _, last) = changes_in(wave + noise(rng, len(wave)))
    assert (channel, change, last) == (2, 1, -1)
    assert 1.3 < began / symbol < 5.3
    assert 9.3 < ended / symbol < 15.5


def test_noise_carriers_clicks_and_bursts_are_no_chirps(rng):
    count = 3_000_000
    is_keyed = np.arange(count) % 50_000 < 4000
    samples = noise(rng, count) + carrier(count, RATE_HZ, 1.1e5, 30) + carrier(count, RATE_HZ, -3e5, 100) * is_keyed
    samples[::7001] += 300
    samples[1_000_000] = np.nan
    assert changes_in(samples) == []


def test_a_strong_packet_does_not_show_on_the_next_channel(rng):
    wave = packet(rng, 8, 25, 1e5)
    assert {channel for _, channel, _ in changes_in(wave + noise(rng, len(wave)))} == {2}


def test_any_rate_and_bandwidth_and_the_channels_that_overlap(rng):
    wave = packet(rng, 9, -8, -2e5, 500e3, 2.4e6)
    offsets_hz, widths_hz = np.array([-2e5, -1e5, 3e5]), np.array([500e3, 125e3, 200e3])
    changes = changes_in(wave + noise(rng, len(wave)), offsets_hz, widths_hz, 2.4e6)
    assert {channel for _, channel, _ in changes} == {0, 1}


def test_the_macs_own_lora_is_no_user(rng):
    wave = np.pad(packet(rng, 7, 10, 1e5), 20_000)
    claims = np.array([[2, 20_000, len(wave) - 20_000, 0, 0]])
    assert changes_in(wave + noise(rng, len(wave)), claims=claims) == []


def test_it_does_not_matter_how_the_stream_is_cut(rng):
    wave = np.pad(packet(rng, 8, -8, 3e5), 50_000)
    samples = wave + noise(rng, len(wave))
    assert changes_in(samples) == changes_in(samples, cuts=np.sort(rng.integers(len(wave), size=200))) != []


def test_a_lorawan_plan_withdraws_the_channel_and_names_the_detector(rng):
    wave = packet(rng, 10, -12, 1e5)
    samples = np.pad(wave, (300_000, 300_000))
    settings = {"radio": {"sample_rate_hz": RATE_HZ, "tuned_hz": 867.8e6}, "band": {"plan": "lorawan-eu868"}}
    with Sensor(settings, samples=[1e-3 * (samples + noise(rng, len(samples)))], grants=True) as sensor:
        messages = list(sensor)
    table = granted(messages, len(samples), 4)
    assert table[2, samples != 0].mean() < 0.12
    assert table[[0, 1, 3], 5000:-40_000].all()
    assert table[2, -200_000:-40_000].all()
    named = [m for m in messages if isinstance(m, Decision) and m.vetoes.get("lora") == [2]]
    assert len(named) >= 4
    assert max(decision.p_idle[2] for decision in named) < 0.05


def test_without_the_watch_the_run_says_that_lora_goes_unheard(caplog):
    sense("--band=lorawan-eu868", "--no-watch", "--intervals=1")
    assert "LoRa below the noise goes unheard" in caplog.text


def test_channels_too_narrow_for_lora_are_refused():
    with pytest.raises(InputError, match="125 kHz or more"):
        sense("--detect=lora", "--channel-width=25k", "--intervals=1")
