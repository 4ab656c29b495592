"""Evidence from structure: what the floor rests on must behave like receiver noise.

No standard's numbers are used. Real receivers have faint artefacts that any long test finds, so each test estimates
the share of the floor that is signal, and objects only if that share is both large and statistically sure.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_sense.detectors.gaps import LOOK, regrid, resting, spectrogram
from sdr_sense.jit import Bools, Floats, Samples, Singles

_MOST_SAMPLES = 1 << 20
_FEWEST_SAMPLES = 2048  # independent ones
_LOUDEST = 1.6  # a look this far over the usual holds a burst, which the floor does not rest on
_IMPULSE_SAMPLES, _IMPULSE = 32, 3.0  # likewise for so many samples of what remains; noise gets there 1 time in 10,000
_LINE_BINS, _LINE_SEGMENTS = 2048, 32  # with far fewer segments, noise would pass for lines
_LINE = 2.5  # a bin of the mean spectrum this far over the floor is a line; a cyclic prefix ripples by less
_FINE_LINE = 14.0  # the same for one bin of one block, which noise exceeds with probability 1e-6
_SIGMAS = 5.0
_SHARE = 0.35  # a signal of 0 dB makes 0.5

_IMPULSIVE = 2.6  # a fourth moment. OFDM is Gaussian, whereas the clicks of an overloaded receiver can repeat too.
_SHORTEST_SYMBOL = 16  # samples
_CANDIDATES = 4
_FEWEST_KEPT = 0.1  # of a block
_SHORTEST_GUARD = 1 / 48  # of a symbol; standards use 1/32 to 1/4

_FLATTEST = 1.85  # filtered QAM has a fourth moment of up to 1.7, and 1.8 at an SNR of 6 dB
_MODULATED = 1.97  # a clock counts only with a moment below this: noise that something modulates has more than 2
_SLOWEST_CLOCK = 0.05  # of the sample rate: mains and USB frames modulate real noise, but more slowly
_CLOCK_DEPTH = 0.04


class _Residue(NamedTuple):
    """What the floor rests on, flattened, without lines, and zero during bursts."""

    samples: Samples
    kept: Bools
    """The samples outside bursts."""
    passed: Bools
    """The frequencies that remain, in the order of an FFT of one block."""

    @property
    def independent(self) -> float:
        return float(self.kept.sum() * self.passed.mean())


def find_structure(blocks: Samples, power: Floats, levels: Floats, floor: Floats, coarse: bool) -> str | None:
    """Name a feature that noise does not have, or return None.

    ``power`` is each short look's loudness. ``coarse`` says that the noise is within a step or so of the converter,
    which bends its moments.
    """
    residue = _residue(blocks, power, levels, floor)
    if residue.independent < _FEWEST_SAMPLES:
        return None
    # E|x|^4 / (E|x|^2)^2 is 2 for Gaussian noise, with a standard error of 2 / sqrt(n), and more with impulses.
    moment = float(np.sum(np.abs(residue.samples) ** 4, dtype=np.float64)) / residue.kept.sum()
    if moment < _IMPULSIVE and _has_cyclic_prefix(residue):
        return "a cyclic prefix, as OFDM does"
    if coarse or moment > min(_MODULATED, 2 - _SIGMAS * 2 / np.sqrt(residue.independent)):
        return None
    if _has_symbol_clock(residue):
        return "a symbol clock"
    return "a steadier envelope than noise" if moment < _FLATTEST else None


def _residue(blocks: Samples, power: Floats, levels: Floats, floor: Floats) -> _Residue:
    length = 2 ** int(np.log2(min(blocks.shape[1], _MOST_SAMPLES // len(blocks))))
    quiet = (power.reshape(len(blocks), -1) < _LOUDEST)[:, : length // LOOK]
    blocks, kept = _without_bursts(blocks[:, :length], quiet)
    size = min(_LINE_BINS, length // 4, max(LOOK, 2 ** int(np.log2(1 + kept.sum() / _LINE_SEGMENTS))))
    shares = kept.reshape(-1, size).mean(axis=1)
    usable = resting(levels, floor, size)
    if shares.sum() >= _LINE_SEGMENTS / 2:
        line = spectrogram(blocks, size).sum(axis=0) > _LINE * regrid(floor, size) * shares.sum()
        usable &= ~(line | np.roll(line, 1) | np.roll(line, -1))
    passed = np.fft.ifftshift(np.repeat(usable, length // size))
    gains = passed / np.sqrt(np.fft.ifftshift(regrid(floor, length)) * length)
    spectra = fft.fft(blocks, overwrite_x=True)  # unlike NumPy, SciPy needs no copy in double precision
    spectra *= gains.astype(np.float32)
    spectra[np.abs(spectra) ** 2 > _FINE_LINE] = 0
    samples = np.asarray(fft.ifft(spectra, norm="ortho", overwrite_x=True), np.complex64)
    kept &= ~_impulses(samples, passed.mean())
    samples *= kept
    scale = np.sqrt(np.vdot(samples, samples).real / max(1, kept.sum()))
    samples /= np.float32(scale or 1.0)
    return _Residue(samples, kept, passed)


def _without_bursts(blocks: Samples, quiet: Bools) -> tuple[Samples, Bools]:
    """Fade the samples out over the look beside each burst, and at the ends. Also returns those that stay whole.

    A filter would smear a burst over its surroundings, and a sudden cut would smear a steady signal over the band.
    """
    quiet = np.pad(quiet, ((0, 0), (1, 1)))
    starts_open, ends_open = quiet[:, 1:-1] & quiet[:, :-2], quiet[:, 1:-1] & quiet[:, 2:]
    ramp = np.sin(np.pi / 2 * (np.arange(LOOK, dtype=np.float32) + 0.5) / LOOK) ** 2
    gate = starts_open[..., None] * (1 - ramp) + ends_open[..., None] * ramp
    return blocks * gate.reshape(blocks.shape), np.repeat(starts_open & ends_open, LOOK, axis=1)


def _impulses(samples: Samples, noise: float) -> Bools:
    """Where flattened samples, whose noise has the given power, are briefly much louder."""
    run = min(_IMPULSE_SAMPLES * 2 ** int(-np.log2(max(noise, 1 / 64))), samples.shape[1])
    power = np.abs(samples) ** 2
    pieces = power.reshape(len(samples), -1, run)
    loud = (pieces.mean(axis=2) > _IMPULSE * noise) | (pieces.max(axis=2) > _FINE_LINE * noise)
    return np.repeat(loud | np.roll(loud, 1, axis=1) | np.roll(loud, -1, axis=1), run, axis=1)


def _has_cyclic_prefix(residue: _Residue) -> bool:
    """OFDM repeats the last G of every L samples, so x[n + L] conj(x[n]) has a mean during G of every L + G.

    With g = G / (L + G), the correlation at the lag L is rho = share g, and the square of the product's short-term
    mean is raised by share^2 g. Their ratio is the share. An echo or a rippled passband correlates evenly, so for
    them the ratio is only rho. So does our own filter, strongly if it cuts out a comb of users, and that is taken off.
    """
    samples, length = residue.samples, residue.samples.shape[1]
    pairs = _autocorrelation(residue.kept.astype(np.float32)).real.round()
    of_the_filter = np.fft.ifft(residue.passed)[: length // 2] / residue.passed.mean()
    correlation = _autocorrelation(samples) / np.maximum(pairs, 1)
    rho = np.abs(correlation - of_the_filter)
    filter_squares = np.abs(correlation) ** 2 - rho**2
    sigmas = rho * np.sqrt(np.maximum(pairs, 0) * residue.passed.mean())
    sigmas[:_SHORTEST_SYMBOL] = 0
    for _ in range(_CANDIDATES):
        lag = int(np.argmax(sigmas))
        if sigmas[lag] < 0.8 * _SIGMAS:
            return False
        if rho[lag] > _SHARE * _SHORTEST_GUARD and _pulses_by(residue, lag, filter_squares) > _SHARE * rho[lag]:
            return True
        sigmas[lag - 2 : lag + 3] = 0
    return False


def _autocorrelation(blocks: Samples | Singles) -> Samples:
    """The sum of x[n + lag] conj(x[n]) for lags up to half a block."""
    length = blocks.shape[1]
    power = np.sum([np.abs(fft.fft(block, 3 * length // 2)) ** 2 for block in blocks], axis=0)
    return np.asarray(np.fft.ifft(power)[: length // 2], np.complex64)


def _pulses_by(residue: _Residue, lag: int, filter_squares: Floats) -> float:
    """How much the square of the product's short-term mean exceeds that at a lag of no meaning. 0 unless it is sure.

    It is the median over the blocks, since what the floor rests on is there all the time. ``filter_squares`` is
    what the filter adds to that square at each lag.
    """
    other = lag - lag // 8 - 1
    at_lag = _short_term_square(residue, lag, lag) - filter_squares[lag]
    at_other = _short_term_square(residue, other, lag) - filter_squares[other]
    rises = at_lag - at_other
    rises = rises[np.isfinite(rises)]
    run = _half_guard(lag)
    independent_in_run = max(1.0, run * residue.passed.mean())
    error = 1 / np.sqrt(residue.independent * independent_in_run)
    rise = float(np.median(rises)) if len(rises) else 0.0
    return rise if rise > _SIGMAS * error else 0.0


def _half_guard(symbol: int) -> int:
    return max(1, int(_SHORTEST_GUARD * symbol / 2))


def _short_term_square(residue: _Residue, lag: int, symbol: int) -> Floats:
    """For each block, the mean of m[k] conj(m[k + 1]), where m is the product at a lag averaged over half a guard.

    Unlike a true square, that is not raised by noise whose power comes in a rhythm. NaN for a block of bursts.
    """
    run = _half_guard(symbol)
    count = (residue.samples.shape[1] - symbol) // run * run
    shape = len(residue.samples), -1, run
    products = residue.samples[:, lag : lag + count] * residue.samples[:, :count].conj()
    means = products.reshape(shape).mean(axis=2)
    paired = residue.kept[:, lag : lag + count] & residue.kept[:, :count]
    whole = np.asarray(paired.reshape(shape).all(axis=2))
    whole = whole[:, 1:] & whole[:, :-1]
    squares = (means[:, 1:] * means[:, :-1].conj()).real * whole
    enough = whole.mean(axis=1) > _FEWEST_KEPT
    return np.where(enough, squares.sum(axis=1) / np.maximum(whole.sum(axis=1), 1), np.nan)


def _has_symbol_clock(residue: _Residue) -> bool:
    """The power of a pulse-shaped signal swings at its symbol rate."""
    power = np.abs(residue.samples) ** 2
    swing = (power - 1) * residue.kept
    segments = swing.reshape(-1, min(swing.shape[1], 4096))
    spectrum = np.mean(np.abs(np.fft.rfft(segments)) ** 2, axis=0)
    fast = spectrum[int(_SLOWEST_CLOCK * segments.shape[1]) :]
    peak = int(np.argmax(fast))
    background = float(np.median(fast[max(0, peak - 32) : peak + 33]))
    depth = np.sqrt(fast[peak] - background) / (segments.shape[1] * residue.kept.mean())
    sure = fast[peak] > background * (1 + _SIGMAS / np.sqrt(len(segments))) ** 2
    return bool(sure and depth > _CLOCK_DEPTH)
