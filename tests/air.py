"""Generated air at 1 MS/s, in 8 channels of 100 kHz. Noise has the power 1, and levels are densities over it."""

import numpy as np
from support import band_noise, noise

from sdr_sense import Decision, Grant, Sensor

RATE_HZ, CHANNELS = 1_000_000, 8
CENTERS_HZ = (np.arange(CHANNELS) - 3.5) * 1e5


def times_s(seconds):
    return np.arange(round(seconds * RATE_HZ)) / RATE_HZ


def level(decibels):
    """As an amplitude."""
    return 10 ** (np.asarray(decibels) / 20)


def user(rng, count, channel, snr_db):
    return band_noise(rng, count, RATE_HZ, CENTERS_HZ[channel], 8e4, 0.1) * level(snr_db)


def qpsk(rng, shape):
    return 1j ** rng.integers(4, size=shape)


def ofdm(rng, count, size=256, guard=18):
    symbols = np.fft.ifft(qpsk(rng, (count // size + 1, size)), norm="ortho")
    return np.hstack([symbols[:, -guard:], symbols]).ravel()[:count]


def single_carrier(rng, count, samples_per_symbol=2, excess=0.9):
    """QPSK through a root raised cosine."""
    pulses = np.zeros(count, complex)
    pulses[::samples_per_symbol] = qpsk(rng, len(pulses[::samples_per_symbol]))
    way_down = np.clip((2 * samples_per_symbol * np.abs(np.fft.fftfreq(count)) - 1 + excess) / (2 * excess), 0, 1)
    return np.fft.ifft(np.fft.fft(pulses) * np.cos(np.pi / 2 * way_down)) * np.sqrt(samples_per_symbol)


def with_noise(rng, signal):
    return signal + noise(rng, len(signal))


def settings_of(front_end="filterbank", **tables):
    return {
        **tables,
        "radio": {"sample_rate_hz": RATE_HZ, **tables.get("radio", {})},
        "band": {"center_hz": 1e9, "channels": CHANNELS, **tables.get("band", {})},
        "sensing": {"front_end": front_end, **tables.get("sensing", {})},
    }


def messages_of(samples, front_end="filterbank", **tables):
    """What a sensor makes of some samples. They are scaled to lie well within full scale."""
    scaled = samples * (1 if "radio" in tables else 1e-3)
    with Sensor(settings_of(front_end, **tables), samples=[scaled], grants=True) as sensor:
        return list(sensor)


def decisions_of(samples, front_end="filterbank", **tables):
    return [message for message in messages_of(samples, front_end, **tables) if isinstance(message, Decision)]


def idle_share(decisions, channels=range(CHANNELS), from_s=0.0, until_s=np.inf):
    chosen = [decision for decision in decisions if from_s <= decision.start_s < until_s]
    return np.mean([channel in decision.idle for decision in chosen for channel in channels])


def granted(messages, count, channels=CHANNELS):
    """Whether each channel may be used at each sample."""
    table = np.zeros((channels, count), bool)
    for message in messages:
        if isinstance(message, Decision):
            table[message.idle, round(message.sensed_s * RATE_HZ) : round(message.end_s * RATE_HZ)] = True
        elif isinstance(message, Grant):
            table[message.channels, round(message.at_s * RATE_HZ) : round(message.until_s * RATE_HZ)] = True
        else:
            table[message.channels, round(message.at_s * RATE_HZ) :] = False
    return table
