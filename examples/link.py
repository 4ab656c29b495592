"""Two nodes exchange packets on a simulated band, first with the sensor and then without. It needs no radio.

Node A holds the sensor. It sends a packet, B answers, and both pause so that the sensor can listen. One claim covers
the packet and its answer. When a user appears they move; B follows A, as if it scanned the band for A's packets.
"""

import contextlib
from dataclasses import dataclass

import numpy as np

from sdr_sense import Decision, InlineSensor

RATE_HZ, CHANNELS, WIDTH_HZ, SECONDS = 1_000_000, 8, 100_000, 8
SETTINGS = {
    "radio": {"sample_rate_hz": RATE_HZ},
    "band": {"center_hz": 868e6, "channels": CHANNELS, "channel_width_hz": WIDTH_HZ},
}
STEP = 250  # samples, so a quarter of a millisecond. The other times are in steps.
STEPS, START = SECONDS * RATE_HZ // STEP, 2000  # by the start, the sensor knows the noise floor
PACKET, ANSWER, GAP, PACKET_BITS = 12, 4, 4, 300
USER_PACKET, USER_GAP = 400, 1600  # on average
NOISE, USER_DB, A_DB, B_DB = 1e-3, 15, 45, 20  # levels at A's sensor, over the noise in a channel
WAVE = 1 << 16


@dataclass
class Result:
    delivered: int = 0
    lost: int = 0
    moves: int = 0
    jammed_steps: int = 0


class Band:
    """Noise, and on each channel a user who sends at random."""

    def __init__(self, seed=1):
        self.rng = np.random.default_rng(seed)
        lengths = self.rng.exponential([USER_GAP, USER_PACKET], (CHANNELS, 100, 2)).reshape(CHANNELS, -1)
        self.busy = np.array([np.searchsorted(edges, np.arange(STEPS)) % 2 == 1 for edges in lengths.cumsum(axis=1)])
        self.waves = [self.wave((channel - (CHANNELS - 1) / 2) * WIDTH_HZ) for channel in range(CHANNELS)]

    def noise(self, count):
        return self.rng.normal(0, NOISE / np.sqrt(2), 2 * count).view(complex)

    def wave(self, offset_hz):
        """A signal that fills 80% of a channel, as strong as the noise there."""
        inside = np.abs(np.fft.fftfreq(WAVE, 1 / RATE_HZ) - offset_hz) < 0.4 * WIDTH_HZ
        return np.fft.ifft(np.fft.fft(self.noise(WAVE)) * inside) / np.sqrt(0.8)

    def samples(self, step, senders):
        """What A's antenna picks up in one step. ``senders`` are pairs of a channel and a level."""
        times = np.arange(step * STEP, (step + 1) * STEP) % WAVE
        users = [(channel, USER_DB) for channel in np.flatnonzero(self.busy[:, step])]
        return self.noise(STEP) + sum(self.waves[channel][times] * 10 ** (db / 20) for channel, db in users + senders)


def run_link(band, sensor):
    """Without a sensor the nodes know only that an answer is missing, and then try another channel."""
    result, channel, began, p_clear = Result(), 0, -STEPS, np.ones(CHANNELS)
    for step in range(STEPS - PACKET - ANSWER):
        if step >= max(START, began + PACKET + ANSWER + GAP):
            idle = sensor.idle_channels() if sensor else range(CHANNELS)
            if idle and channel not in idle:
                channel, result.moves = max(idle, key=lambda other: p_clear[other]), result.moves + 1
            if not sensor or sensor.claim(channel, (PACKET + ANSWER) * STEP / RATE_HZ):
                began, sent_on = step, channel
                jammed = int(band.busy[channel, step : step + PACKET + ANSWER].sum())
                result.jammed_steps += jammed
                result.lost, result.delivered = result.lost + bool(jammed), result.delivered + (not jammed)
                if jammed and not sensor:
                    channel, result.moves = int(band.rng.integers(CHANNELS)), result.moves + 1
        if sensor:
            age = step - began
            senders = [(sent_on, A_DB if age < PACKET else B_DB)] if age < PACKET + ANSWER else []
            for message in sensor.feed(band.samples(step, senders)):
                p_clear = message.p_clear if isinstance(message, Decision) else p_clear
    return result


def main():
    sending_s = (STEPS - START) * STEP / RATE_HZ
    for name, make_sensor in ("sensor", lambda: InlineSensor(SETTINGS)), ("no sensor", contextlib.nullcontext):
        band = Band()
        with make_sensor() as sensor:
            result = run_link(band, sensor)
        print(
            f"{name:10} throughput {result.delivered * PACKET_BITS / sending_s / 1e3:.1f} kbit/s, "
            f"users jammed for {result.jammed_steps * STEP / RATE_HZ * 1e3:.0f} ms, "
            f"{result.lost} packets lost, {result.moves} moves"
        )


if __name__ == "__main__":
    main()
