"""What in a survey is the receiver's doing, or casts doubt on it."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from sdr_sense.frontends.windowed import Windowed
from sdr_sense.jit import Floats
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.settings.units import format_hz
from sdr_sense.survey.listening import Hearing
from sdr_sense.survey.notebook import Notebook, mirrored

_AROUND_BINS = 21  # a line stands out from the median of so many
_LINE = 4.0  # by this factor, for half of the time or more
_DC_BINS = 1
_COHERENT = 0.4  # an image that is as strong as the noise has 0.5
_IMAGE_UNDER = 10.0  # a receiver rejects its image by more than 10 dB
_FEWEST_SPECTRA = 32
_MOST_NAMED = 8


def find_flaws(front: Windowed, hearing: Hearing) -> list[str]:
    """A sentence or two for each kind."""
    plan, flaws = front.plan, []
    lines = [(book, *line) for book in hearing.notebooks for line in _lines(book)]
    spikes = [_place(plan, book, bin_, db) for book, bin_, db in lines if _is_dc(book, bin_)]
    spurs = [
        _place(plan, book, bin_, db)
        for book, bin_, db in lines
        if not _is_dc(book, bin_) and _holders(plan, book, bin_)
    ]
    images = [_place(plan, book, *image) for book in hearing.notebooks for image in _images(book)]
    if spikes:
        flaws.append(f"DC: the receiver has a spike at its tuning, {_some(spikes)}.")
    if spurs:
        flaws.append(
            f"Spurs or steady carriers: {_some(spurs)}. One that stays with the antenna off is the receiver's own."
        )
    if images:
        flaws.append(f"Images of stronger signals on the other side of the tuning: {_some(images)}.")
    for flag, blocks in sorted(hearing.flaws.items()):
        share = f"{blocks} of {hearing.blocks} blocks"
        clipping = f"Clipping in {share}. Nothing is granted while that lasts; lower the gain."
        flaws.append(clipping if flag == "clipped" else f"Left out as bad samples ({flag}): {share}.")
    if hearing.fell_behind:
        flaws.append(
            f"Lost samples: {hearing.lost_share:.0%} of the stream, since this machine or the radio's link did not "
            "keep up. A watch grants nothing while that lasts. Close other programs, choose a narrower band, or run "
            "without --watch and --claims."
        )
    for window, objection in zip(front.windows, front.objections, strict=True):
        if objection is not None:
            flaws.append(
                f"Doubtful floor at the tuning {format_hz(window.center_hz)}: the lowest level {objection}. "
                "It may be a signal, so levels there read low, and no channel is granted."
            )
    return flaws


def _lines(book: Notebook) -> Iterator[tuple[int, float]]:
    """The bins of steady narrow lines, and their dB over what lies around them."""
    steady = np.median(book.waterfall(), axis=0).astype(np.float64)
    yield from _peaks(steady / np.maximum(median_filter(steady, _AROUND_BINS), 1e-300), _LINE)


def _images(book: Notebook) -> Iterator[tuple[int, float]]:
    """The strongest image, and its dB relative to the signal that it mirrors."""
    power = book.waterfall().mean(axis=0, dtype=np.float64)
    is_image = (book.mirror_coherence() > _COHERENT) & (mirrored(power) > _IMAGE_UNDER * power)
    if is_image.any() and book.heard_s * book.rate_hz >= _FEWEST_SPECTRA * len(power):
        strongest = int(np.argmax(power * is_image))
        yield strongest, 10 * math.log10(power[strongest] / mirrored(power)[strongest])


def _peaks(ratios: Floats, least: float) -> Iterator[tuple[int, float]]:
    for peak in np.flatnonzero((ratios > least) & (ratios == maximum_filter1d(ratios, 5))).tolist():
        yield peak, 10 * math.log10(ratios[peak])


def _is_dc(book: Notebook, bin_: int) -> bool:
    return abs(bin_ - len(book.offsets_hz) // 2) <= _DC_BINS


def _holders(plan: ChannelPlan, book: Notebook, bin_: int) -> list[str]:
    hz = book.window.center_hz + book.offsets_hz[bin_]
    return [plan.label(i) for i in book.window.channels if plan.lows_hz[i] <= hz <= plan.highs_hz[i]]


def _place(plan: ChannelPlan, book: Notebook, bin_: int, level_db: float) -> str:
    holders = _holders(plan, book, bin_)
    where = f"channel {' and '.join(holders)}" if holders else "no channel of that tuning"
    return f"{format_hz(round(book.window.center_hz + book.offsets_hz[bin_], -1))} ({level_db:+.0f} dB, in {where})"


def _some(places: list[str]) -> str:
    more = len(places) - _MOST_NAMED
    return ", ".join(places[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
