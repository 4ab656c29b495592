"""Two flaws of a recording that cannot be told from signals. They read busy, and the run says what settles them."""

from collections.abc import Iterator

import numpy as np

from sdr_sense.dsp.dc import QuietMean
from sdr_sense.jit import Floats, Samples
from sdr_sense.model.parts import Parts
from sdr_sense.radios.base import Radio
from sdr_sense.settings.units import format_hz

_NOTICED = 0.25  # of the weakest signal: a spike so strong makes its channel busy now and then
_NARROWEST_CELLS = 5  # to each side. A spike and its hump reach no further.
_LOPSIDED_CELLS, _LOPSIDED_SHARE = 1, 0.1  # a filter's two sides are equally far from the tuning, within both of these
_SKIRT = 0.25  # of the plateau's level: what lies lower is not passed


def look_alikes(
    radio: Radio, parts: Parts, blocks: Samples, over_floor: Floats, floor: Floats, min_snr: float
) -> Iterator[tuple[str, str]]:
    """Topics and advice. ``over_floor`` and ``floor`` are for equal cells across the sample rate."""
    passband_hz = _plateau_cells(over_floor, min_snr) * radio.sample_rate_hz / len(floor)
    if passband_hz and radio.passband_hz is None:
        width = format_hz(float(f"{passband_hz:.2g}"))
        yield (
            "passband",
            f"The middle {width} stands steadily over the rest, and reads busy. It is a signal, or the noise that a "
            f"narrow filter passes. If it is a filter, give --set radio.passband_hz={width.replace(' ', '')}.",
        )
    at_dc = np.abs(parts.offsets_hz) <= parts.widths_hz / 2 + radio.sample_rate_hz / len(floor)
    if at_dc.any():
        noise = floor[len(floor) // 2] * parts.widths_hz[at_dc].min() / radio.sample_rate_hz
        if abs(QuietMean.of(blocks.ravel())) ** 2 > _NOTICED * min_snr * noise:
            yield (
                "dc",
                "A steady line lies exactly at the tuning, so the channels there may read busy. It is a carrier, or "
                "the receiver's DC spike. If it is the spike, give --set radio.remove_dc=true.",
            )


def _plateau_cells(over_floor: Floats, min_snr: float) -> int:
    """The width of the top of a plateau that is centred on the tuning, or 0 if there is none."""
    middle = len(over_floor) // 2
    sides = over_floor[middle:], over_floor[:middle][::-1]
    above, below = (int(np.argmin(np.append(side > np.sqrt(1 + min_snr), False))) for side in sides)
    if min(above, below) < _NARROWEST_CELLS or abs(above - below) > _LOPSIDED_CELLS + _LOPSIDED_SHARE * above:
        return 0
    plateau = over_floor[middle - below : middle + above]
    return int(np.sum(plateau > _SKIRT * np.quantile(plateau, 0.7)))
