"""Every channel's power in every segment of a stream.

    P[s, c] = sum_k B[c, k] |sum_n w[n] x[s L / 2 + n] exp(-2 pi i k n / L)|^2 / sum w^2

with a Hann window w, so that half-overlapping segments weigh every sample. Row c of B averages the bins of channel c.
White noise of power p reads p. The window smears a strong signal into the edge bins of the next channel, so each edge
counts only for what it has beyond a hundredth of that neighbour's core, which is all of it but the edges.
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_sense.dsp.fft import POINT, STRIP, aligned, into_lanes, into_powers, pad_into, passes
from sdr_sense.dsp.lanes import LANES, columns, load, positive, shifted, splat, store
from sdr_sense.jit import Floats, Ints, Samples, Singles, inner_kernel

SMALLEST_SIZE = 32
_EDGE_BINS, _FEWEST_BINS = 1.0, 5.0  # a bin this near the boundary is an edge, in a channel with room for a core
_SMEAR = 0.01  # a neighbour that fills 80% of its channel puts a tenth of this into an edge, on average
_LOWER, _CORE, _UPPER = range(3)
_PARTS = 3


class Transform(NamedTuple):
    """The tables and the workspace of ``batch_powers``. A batch is a segment in each lane."""

    window: Singles
    roots: Samples
    places: Ints
    weights: Singles
    """The terms of B: where each one's bin lies among the points, and its weight."""
    ends: Ints
    """Where the terms of each channel's lower edge, core and upper edge end."""
    smears: Singles
    """For the boundary below each channel. Only a neighbour that adjoins it, and is as wide, is allowed for."""
    spare: Singles
    """Room for the samples of a whole batch, for when fewer are given."""
    points: Singles
    sums: Singles
    """Of each edge and core, with an empty channel beyond each end."""
    joined: Singles
    """P as [channel, lane]."""
    powers: Singles
    """P as [lane, channel]. Both have room for channels up to a multiple of the lanes."""


class ChannelPowers:
    """For segments whose length is a power of two. Offsets and widths are in units of the sample rate.

    With ``even_bins`` the two halves of a segment are added before the transform, which gives every second bin for
    half the work. Noise reads the same, but a carrier from 1.8 dB low to 1.2 dB high.
    """

    def __init__(self, size: int, offsets: Floats, widths: Floats, even_bins: bool = False) -> None:
        self.size, self.hop = size, size // 2
        self._spacing = 2 if even_bins else 1
        points = size // self._spacing
        window = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
        bins, weights, parts = [], [], []
        for channel, (offset, width) in enumerate(zip(offsets.tolist(), widths.tolist(), strict=True)):
            low = (offset - width / 2) * points + 0.5  # bin k spans k to k + 1
            high = low + width * points
            covered = np.arange(math.floor(low), math.ceil(high))
            bins.append(covered % points)
            weights.append((np.minimum(covered + 1, high) - np.maximum(covered, low)) / (high - low))
            edge = _EDGE_BINS / self._spacing if width * size >= _FEWEST_BINS else -math.inf
            part = np.where(covered + 0.5 < low + edge, _LOWER, np.where(covered + 0.5 > high - edge, _UPPER, _CORE))
            parts.append(_PARTS * channel + part)
        self._bins, self._channels, self._parts = np.concatenate(bins), len(bins), np.concatenate(parts)
        adjoins = np.isclose(np.diff(offsets), widths[1:]) & np.isclose(widths[:-1], widths[1:])
        room = math.ceil(self._channels / LANES) * LANES
        self.transform = Transform(
            window=(window / np.linalg.norm(window)).astype(np.float32),
            roots=np.exp(-2j * np.pi * np.arange(points) / points).astype(np.complex64),
            places=np.argsort(passes(points)[1])[self._bins] * POINT,
            weights=np.concatenate(weights).astype(np.float32),
            ends=np.cumsum(np.bincount(self._parts, minlength=_PARTS * self._channels)),
            smears=np.pad(_SMEAR * adjoins, 1).astype(np.float32),
            spare=aligned((LANES + 1) * size),
            points=aligned(points * POINT),
            sums=aligned(_PARTS * (self._channels + 2) * LANES),
            joined=aligned(room * LANES),
            powers=aligned(LANES * room).reshape(LANES, room),
        )

    @property
    def independent_samples(self) -> float:
        """The Gamma shape of white noise in the narrowest channel of one segment."""
        bins = float(np.diff(self.transform.ends[_UPPER::_PARTS], prepend=0).min()) - 1
        correlated_bins = self.size * float(np.sum(self.transform.window.astype(np.float64) ** 4))
        return max(1.0, bins / max(1.0, correlated_bins / self._spacing))

    def segments_in(self, samples: int) -> int:
        return max(0, samples // self.hop - 1)

    def powers(self, samples: Samples, segments: int) -> Singles:
        """P as [segment, channel]."""
        if segments > self.segments_in(len(samples)):
            raise ValueError("too few samples for these segments")
        out = np.empty((segments, self._channels), np.float32)
        _powers(samples.view(np.float32), self.transform, out)
        return out

    def powers_reference(self, samples: Samples, segments: int) -> Floats:
        """The same, written plainly."""
        tables = self.transform
        pieces = np.lib.stride_tricks.sliding_window_view(samples, self.size)[:: self.hop][:segments]
        spectra = np.abs(np.fft.fft(pieces.astype(complex) * tables.window)[:, :: self._spacing]) ** 2
        sums = (spectra[:, self._bins] * tables.weights) @ np.eye(len(tables.ends))[self._parts]
        lower, core, upper = (sums[:, part::_PARTS] for part in range(_PARTS))
        cores = np.pad(core, [(0, 0), (1, 1)])
        from_below, from_above = tables.smears[:-1] * cores[:, :-2], tables.smears[1:] * cores[:, 2:]
        return np.asarray(core + np.maximum(lower - from_below, 0) + np.maximum(upper - from_above, 0))


@inner_kernel
def _powers(x: Singles, transform: Transform, out: Singles) -> None:
    for segment in range(len(out)):
        if segment % LANES == 0:
            batch_powers(x, segment, transform)
        for channel in range(out.shape[1]):
            out[segment, channel] = transform.powers[segment % LANES, channel]


@inner_kernel
def batch_powers(x: Singles, segment: int, transform: Transform) -> None:
    """Fill ``transform.powers`` for the segments from this one on. Lanes that reach beyond ``x`` mean nothing."""
    window, points, sums = transform.window, transform.points, transform.sums
    batch = x[segment * len(window) :]
    if len(batch) < len(transform.spare):
        pad_into(batch, transform.spare)
        batch = transform.spare
    if len(transform.roots) == len(window):
        into_lanes(batch, len(window), window, points)
    else:
        _halves_into_lanes(batch, window, points)
    into_powers(points, transform.roots)
    _sum_parts(points, transform.places, transform.weights, transform.ends, sums)
    _join_parts(sums, transform.smears, transform.joined)
    _transpose(transform.joined, transform.powers)


@inner_kernel
def _sum_parts(points: Singles, places: Ints, weights: Singles, ends: Ints, sums: Singles) -> None:
    term = 0
    for part in range(len(ends)):
        total = splat(np.float32(0))
        while term < ends[part]:
            total = total + splat(weights[np.uint64(term)]) * load(points, places[np.uint64(term)])
            term += 1
        store(sums, (_PARTS + part) * LANES, total)


@inner_kernel
def _transpose(joined: Singles, powers: Singles) -> None:
    room = powers.shape[1]
    for channel in range(0, room, LANES):
        lanes = columns(joined, channel * LANES, LANES)
        for lane in range(LANES):
            store(powers, lane * room + channel, lanes[lane])


@inner_kernel
def _join_parts(sums: Singles, smears: Singles, out: Singles) -> None:
    apart = _PARTS * LANES
    for channel in range(len(smears) - 1):
        core = (channel + 1) * apart + _CORE * LANES
        lower = positive(load(sums, core - LANES) - splat(smears[channel]) * load(sums, core - apart))
        upper = positive(load(sums, core + LANES) - splat(smears[channel + 1]) * load(sums, core + apart))
        store(out, channel * LANES, load(sums, core) + lower + upper)


@inner_kernel
def _halves_into_lanes(x: Singles, window: Singles, points: Singles) -> None:
    """``into_lanes``, with each segment's second half added to its first. That half is the next lane's first."""
    half = len(window) // 2
    for n in range(0, half, STRIP):
        early = columns(x, 2 * n, len(window))
        for k in range(STRIP):
            rising, falling = splat(window[np.uint64(n + k)]), splat(window[np.uint64(half + n + k)])
            last = np.uint64(LANES * len(window) + 2 * (n + k))
            re, im = early[2 * k], early[2 * k + 1]
            store(points, (n + k) * POINT, rising * re + falling * shifted(re, x[last]))
            store(points, (n + k) * POINT + LANES, rising * im + falling * shifted(im, x[last + np.uint64(1)]))
