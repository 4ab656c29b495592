"""The time that a test takes on a physical radio, measured before a run."""

import time
from collections.abc import Sequence
from itertools import cycle, islice
from statistics import fmean, median

from sdr_sense.model.costs import Costs
from sdr_sense.radios.base import Change, Radio

_COST_MARGIN = 1.2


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
