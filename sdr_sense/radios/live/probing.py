"""What is measured on a physical radio before a run: a gain that suits the air, and the time that a test takes."""

import time
from collections.abc import Sequence
from itertools import cycle, islice
from statistics import fmean, median

import numpy as np

from sdr_sense.model.costs import Costs
from sdr_sense.radios.base import Change, Radio

_GAIN_STEP_DB = 9.0
_GAIN_STEPS = 10  # enough to cross any receiver's range
_HIGHEST_PEAK, _LOWEST_PEAK = 0.35, 0.02  # -9 and -34 dBFS
_COST_MARGIN = 1.2


def search_gain(radio: Radio, gain_db: float, range_db: tuple[float, float], views: Sequence[Change]) -> None:
    """Step from a gain until the peaks of every view leave headroom and stand clear of the converter's steps."""
    low_db, high_db = range_db
    count = min(max(4096, int(radio.sample_rate_hz * 2e-3)), 1 << 15)
    lowered = False
    for _ in range(_GAIN_STEPS):
        radio.set_gain(gain_db)
        peak = 0.0
        for view in views:
            view()
            peak = max(peak, float(np.abs(np.nan_to_num(radio.look(count).samples.view(np.float32))).max()))
        if peak > _HIGHEST_PEAK and gain_db > low_db:
            gain_db, lowered = max(gain_db - _GAIN_STEP_DB, low_db), True
        elif peak < _LOWEST_PEAK and gain_db < high_db and not lowered:
            gain_db = min(gain_db + _GAIN_STEP_DB, high_db)
        else:
            return


def time_tests(radio: Radio, changes: Sequence[Change]) -> Costs:
    """Time short and long blocks that each follow one of the changes, and draw a line through the two."""
    rate_hz = radio.sample_rate_hz
    short, long = max(64, int(2e-4 * rate_hz)), max(1024, min(int(5e-3 * rate_hz), 1 << 17))

    def elapsed_s(count: int, change: Change) -> float:
        began_s = time.monotonic()
        change()
        radio.look(count)
        return time.monotonic() - began_s

    radio.look(short)  # a stream's start is no part of a test
    shorts = [elapsed_s(short, change) for change in islice(cycle(changes), max(9, len(changes)))]
    longs = [elapsed_s(long, change) for change in islice(cycle(changes), 5)]
    stretch = max(1.0, (median(longs) - median(shorts)) * rate_hz / (long - short))
    typical_s = max(fmean(sorted(shorts)[:-1]), median(shorts))
    overhead_s = max(0.0, typical_s - stretch * short / rate_hz)
    return Costs(round(_COST_MARGIN * overhead_s, 5), round(stretch, 2))
