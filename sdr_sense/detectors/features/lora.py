"""LoRa below the noise: chirps of spreading factors 7 to 12, up or down, from any point in a packet.

Each channel is filtered and sampled once a chip. A window of N = 2^SF chips, times the conjugate of a plain chirp,
makes any symbol a tone. With P the share of the window's power in its strongest tone,

    x = -(N - 1) ln(1 - P),    L = x r / (1 + r) - ln(1 + r) - ln(2 N)

x is exponential in each of the 2 N bins for noise of any level, so L is at most the log-likelihood ratio of a tone r
over the noise. Page's test adds it up: S = max(0, S + L). On average, noise takes over exp(h) windows to bring S to h.
Windows overlap by half, since symbols start anywhere, and the even and the odd ones have a sum each.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdr_sense.dsp.fft import POINT, aligned, into_powers, turn
from sdr_sense.dsp.lanes import LANES, load, positive, splat, store
from sdr_sense.jit import Bools, Floats, Ints, Samples, Singles, fast_kernel

BANDWIDTHS_HZ = 125e3, 250e3, 500e3
_FIRST_FACTOR, _FACTORS = 7, 6
_SHORTEST, _LONGEST = 1 << _FIRST_FACTOR, 1 << (_FIRST_FACTOR + _FACTORS - 1)
_SUMS = 4  # for each factor: two directions, since downlinks chirp downwards, by even and odd windows
_PADDING = 2  # so that a tone between two bins loses under 1 dB
_TONE_SNR = 15.0  # r: what is left, in a window that straddles two symbols, of the weakest signal that LoRa can decode
_QUIET_S = 120.0  # between false alarms, at least, over all channels together
_ENDS_UNDER = 8.0  # this far under h the packet has ended. Noise takes about three windows for that.
_FILTER_CHIPS, _FILTER_BETA = 12, 8.0  # 80 dB down from 0.76 bandwidths on, which keeps the next channel out
_CUTOFF = 0.55  # of the bandwidth: transmitters are off their centres by up to 10 kHz
_MOST_CHIP_POWER = 2.0  # times the noise. Otherwise the edge of any strong burst would pass for a piece of a chirp.
_ROUNDING = 1.001
NO_CHANGES: Ints = np.empty((0, 3), np.int64)


def bandwidths_hz(widths_hz: Floats) -> Floats:
    """The widest LoRa that each channel has room for, or 0."""
    return np.array([0.0, *BANDWIDTHS_HZ])[np.searchsorted(BANDWIDTHS_HZ, widths_hz * _ROUNDING)]


class _Bank(NamedTuple):
    """Channels of one bandwidth, one in each lane."""

    channels: Ints
    samples_per_chip: float
    taps: Singles
    """A band-pass filter for each lane, as points."""
    turns: NDArray[np.complex128]
    """What brings each lane to 0 Hz, for a step of floor(samples_per_chip) samples and for one more."""
    thresholds: Floats
    """h, for each factor."""
    most_power: Floats
    phasors: NDArray[np.complex128]
    chips: Singles
    """The latest, as a ring of points."""
    sums: Floats
    alarms: Bools
    """Both are [lane, factor, sum]."""
    clock: Ints
    """The sample that the first chip starts at, and the chips since."""


class _Tables(NamedTuple):
    """For all factors, end to end: that of N chips starts at N, or at ``_PADDING`` N."""

    chirps: Samples
    roots: Samples
    points: Singles
    scratch: Singles


class Chirps:
    """Hears LoRa that is centred in some channels, whose offsets count from the tuning."""

    def __init__(self, rate_hz: float, offsets_hz: Floats, widths_hz: Floats) -> None:
        lora_hz = bandwidths_hz(widths_hz)
        self._banks = []
        for bandwidth_hz in BANDWIDTHS_HZ:
            channels = np.flatnonzero(lora_hz == bandwidth_hz)
            for first in range(0, len(channels), LANES):
                members = channels[first : first + LANES]
                self._banks.append(_bank(rate_hz, bandwidth_hz, members, offsets_hz[members], len(widths_hz)))
        reaches_hz = (widths_hz[:, None] + lora_hz) / 2 / _ROUNDING
        self._covers: Bools = (np.abs(offsets_hz[:, None] - offsets_hz) < reaches_hz) & (lora_hz > 0)
        """[i, j]: whether LoRa on channel j reaches into channel i."""
        self._tables = _tables()
        self._kept = max((len(bank.taps) // POINT for bank in self._banks), default=0)
        self.skip_to(0)

    def set_floor(self, floor: Floats | None) -> None:
        """Each channel's noise density, or None while it is not known."""
        for bank in self._banks:
            noise = np.inf if floor is None else floor[bank.channels] / bank.samples_per_chip
            bank.most_power[: len(bank.channels)] = _MOST_CHIP_POWER * noise

    def skip_to(self, sample: int) -> None:
        """The samples before this one are missing. A packet that was heard counts as going on."""
        self._tail, self._end = np.empty(0, np.complex64), sample
        for bank in self._banks:
            bank.clock[:] = sample, 0

    def scan(self, samples: Samples, first: int, claims: Ints) -> Ints:
        """Examine what is new in some samples. A channel is not heard while the MAC claims it, which may send LoRa too.

        Returns rows of a sample, a channel, and 1 for a packet that has begun there or -1 for one that has ended.
        """
        joined = np.concatenate([self._tail, samples[self._end - first :]])
        self._tail, self._end = joined[max(0, len(joined) - self._kept) :], first + len(samples)
        start, changes = self._end - len(joined), []
        claims = claims[(claims[:, 1] < self._end) & (start < claims[:, 2])]
        for bank in self._banks:
            found = np.empty((LANES * (2 + int(len(joined) / bank.samples_per_chip) // (_SHORTEST // 2)), 3), np.int64)
            count = _scan(joined, start, bank, self._tables, claims, self._covers, found)
            for sample, channel, change in found[:count].tolist():
                changes += [(sample, covered, change) for covered in np.flatnonzero(self._covers[:, channel])]
        return np.array(sorted(changes)) if changes else NO_CHANGES


def log_ratio_reference(chips: Samples, is_down: bool) -> float:
    """L for one window, written plainly."""
    count = len(chips)
    spectrum = np.fft.fft(chips * (_chirp(count) if is_down else _chirp(count).conj()), _PADDING * count)
    share = np.max(np.abs(spectrum) ** 2) / (count * np.sum(np.abs(chips) ** 2))
    return -(count - 1) * math.log1p(-share) * _TONE_SNR / (1 + _TONE_SNR) - math.log((1 + _TONE_SNR) * len(spectrum))


def _chirp(count: int) -> NDArray[np.complex128]:
    return np.exp(1j * np.pi * np.arange(count) ** 2 / count)


def _tables() -> _Tables:
    counts = _SHORTEST << np.arange(_FACTORS)
    chirps = [np.zeros(_SHORTEST), *map(_chirp, counts)]
    roots = [np.zeros(_PADDING * _SHORTEST), *(np.exp(-2j * np.pi * np.arange(n) / n) for n in _PADDING * counts)]
    chirps_table, roots_table = (np.concatenate(rows).astype(np.complex64) for rows in (chirps, roots))
    return _Tables(chirps_table, roots_table, aligned(_PADDING * _LONGEST * POINT), aligned(POINT))


def _bank(rate_hz: float, bandwidth_hz: float, channels: Ints, offsets_hz: Floats, all_channels: int) -> _Bank:
    samples_per_chip = max(1.0, rate_hz / bandwidth_hz)
    cycles = np.zeros(LANES)
    cycles[: len(channels)] = offsets_hz / rate_hz
    places = np.arange(round(_FILTER_CHIPS * samples_per_chip) | 1)
    cutoff = min(1.0, 2 * _CUTOFF / samples_per_chip)
    low_pass = cutoff * np.sinc(cutoff * (places - len(places) // 2)) * np.kaiser(len(places), _FILTER_BETA)
    band_pass = low_pass[:, None] * np.exp(-2j * np.pi * places[:, None] * cycles)
    taps = aligned(len(places) * POINT)
    taps[:] = np.hstack([band_pass.real, band_pass.imag]).ravel()
    windows_hz = bandwidth_hz / (_SHORTEST << np.arange(_FACTORS))
    return _Bank(
        channels=channels,
        samples_per_chip=samples_per_chip,
        taps=taps,
        turns=np.exp(-2j * np.pi * (math.floor(samples_per_chip) + np.arange(2)[:, None]) * cycles),
        thresholds=np.log(_QUIET_S * windows_hz * _SUMS * _FACTORS * all_channels),
        most_power=np.full(LANES, np.inf),
        phasors=np.ones(LANES, np.complex128),
        chips=aligned(_LONGEST * POINT),
        sums=np.zeros((LANES, _FACTORS, _SUMS)),
        alarms=np.zeros((LANES, _FACTORS, _SUMS), np.bool_),
        clock=np.zeros(2, np.int64),
    )


@fast_kernel
def _scan(samples: Samples, first: int, bank: _Bank, tables: _Tables, claims: Ints, covers: Bools, found: Ints) -> int:
    """Write a row for each channel whose packet begins or ends, and count them."""
    origin, length, count = bank.clock[0], len(bank.taps) // POINT, 0
    while True:
        chip = bank.clock[1]
        start = origin + int(chip * bank.samples_per_chip + 0.5)
        if start + length > first + len(samples):
            return count
        _filter(samples[start - first : start - first + length], bank.taps, tables.scratch)
        for k in range(len(claims)):
            for lane in range(len(bank.channels) if claims[k, 1] < start + length and start < claims[k, 2] else 0):
                if covers[claims[k, 0], bank.channels[lane]]:
                    tables.scratch[lane] = tables.scratch[LANES + lane] = 0
        step = origin + int((chip + 1) * bank.samples_per_chip + 0.5) - start
        _keep_chip(tables.scratch, chip, bank.turns[step - int(bank.samples_per_chip)], bank)
        bank.clock[1] = chip + 1
        if (chip + 1) % (_SHORTEST // 2) == 0:
            count = _weigh_windows(chip + 1, start + length, bank, tables, found, count)


@fast_kernel
def _filter(samples: Samples, taps: Singles, out: Singles) -> None:
    rr = ri = ir = ii = splat(np.float32(0))
    for n in range(len(samples)):
        re, im = splat(samples[n].real), splat(samples[n].imag)
        tap_re, tap_im = load(taps, n * POINT), load(taps, n * POINT + LANES)
        rr, ri, ir, ii = rr + re * tap_re, ri + re * tap_im, ir + im * tap_re, ii + im * tap_im
    store(out, 0, rr - ii)
    store(out, LANES, ri + ir)


@fast_kernel
def _keep_chip(filtered: Singles, chip: int, turns: NDArray[np.complex128], bank: _Bank) -> None:
    """Bring it to 0 Hz, and limit its power. An invalid one counts as 0."""
    at, chips, phasors, most_power = chip % _LONGEST * POINT, bank.chips, bank.phasors, bank.most_power
    for lane in range(LANES):
        value = complex(filtered[lane], filtered[LANES + lane]) * phasors[lane]
        power = value.real**2 + value.imag**2
        if not power < most_power[lane]:
            value = value * math.sqrt(most_power[lane] / power) if power < np.inf else 0j
        chips[at + lane], chips[at + LANES + lane] = value.real, value.imag
        phasors[lane] *= turns[lane]


@fast_kernel
def _weigh_windows(chips: int, sample: int, bank: _Bank, tables: _Tables, found: Ints, count: int) -> int:
    """Those that end with so many chips."""
    before = [bank.alarms[lane].any() for lane in range(len(bank.channels))]
    for factor in range(_FACTORS):
        length, threshold = _SHORTEST << factor, bank.thresholds[factor]
        for is_down in range(2 if chips >= length and chips % (length // 2) == 0 else 0):
            _strongest_tones(bank.chips, chips - length, length, is_down, tables)
            which = 2 * is_down + chips // (length // 2) % 2
            for lane in range(len(bank.channels)):
                ratio = _log_ratio(tables.scratch[lane], tables.scratch[LANES + lane], length)
                total = bank.sums[lane, factor, which] = min(max(bank.sums[lane, factor, which] + ratio, 0), threshold)
                bank.alarms[lane, factor, which] = total >= threshold - _ENDS_UNDER * bank.alarms[lane, factor, which]
    for lane in range(len(bank.channels)):
        if bank.alarms[lane].any() != before[lane]:
            found[count, 0], found[count, 1], found[count, 2] = sample, bank.channels[lane], -1 if before[lane] else 1
            count += 1
    return count


@fast_kernel
def _log_ratio(strongest: float, power: float, length: int) -> float:
    """L. A window that was not heard at all says nothing."""
    if not 0 < power < np.inf:
        return 0.0
    x = -(length - 1) * math.log1p(-min(strongest / (length * power), 0.5))
    return x * _TONE_SNR / (1 + _TONE_SNR) - math.log((1 + _TONE_SNR) * _PADDING * length)


@fast_kernel
def _strongest_tones(chips: Singles, first: int, length: int, is_down: int, tables: _Tables) -> None:
    """Leave in ``scratch`` each lane's highest power after the transform, and then its power before."""
    points, chirp, size = tables.points, tables.chirps[length : 2 * length], _PADDING * length
    power = highest = splat(np.float32(0))
    for n in range(length):
        at = (first + n) % _LONGEST * POINT
        re, im = turn(load(chips, at), load(chips, at + LANES), chirp[n] if is_down else np.conj(chirp[n]))
        store(points, n * POINT, re)
        store(points, n * POINT + LANES, im)
        power = power + re * re + im * im
    points[length * POINT : size * POINT] = 0
    into_powers(points, tables.roots[size : 2 * size])
    for n in range(size):
        highest = highest + positive(load(points, n * POINT) - highest)
    store(tables.scratch, 0, highest)
    store(tables.scratch, LANES, power)
