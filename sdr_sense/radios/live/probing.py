"""The time that a test takes on a physical radio, measured before a run."""

import math
import time
from collections.abc import Sequence
from statistics import fmean, median, median_low

from sdr_sense.model.costs import Costs
from sdr_sense.radios.base import Change, Radio

_COST_MARGIN = 1.2
_ROUNDS = 3  # the fewest whose median ignores a slow one
_FEWEST_SHORT, _LONG = 3, 2  # blocks in a round
_TRIALS, _PAUSE_S = 3, 0.1  # a slow spell of the host may outlast one trial
_TOO_COSTLY = 0.25  # of an interval: so long a test leaves no room for others, and is timed again before it is believed


def time_tests(radio: Radio, changes: Sequence[Change]) -> Costs:
    """The least of a few trials, if the first would keep a run from starting."""
    costs = _trial(radio, changes)
    for _ in range(_TRIALS - 1):
        if costs.overhead_s < _TOO_COSTLY * radio.clock.interval_s:
            break
        time.sleep(_PAUSE_S)
        costs = min(costs, _trial(radio, changes), key=lambda costs: costs.overhead_s)
    return costs


def _trial(radio: Radio, changes: Sequence[Change]) -> Costs:
    """Time short and long blocks that each follow one of the changes, and draw a line through the two.

    Some changes take longer than others in every round, and count. A slow moment of the host hits one round only.
    """
    rate_hz = radio.sample_rate_hz
    short, long = max(64, int(2e-4 * rate_hz)), max(1024, min(int(5e-3 * rate_hz), 1 << 17))
    turn = list(changes) * math.ceil(_FEWEST_SHORT / len(changes))

    def elapsed_s(count: int, change: Change) -> float:
        began_s = time.monotonic()
        change()
        radio.look(count)
        return time.monotonic() - began_s

    radio.look(short)  # a stream's start is no part of a test
    rounds = [[elapsed_s(short, change) for change in turn] for _ in range(_ROUNDS)]
    shorts = [median(times_s) for times_s in zip(*rounds, strict=True)]
    longs = [elapsed_s(long, turn[k % len(turn)]) for k in range(_ROUNDS * _LONG)]
    stretch = max(1.0, (median_low(longs) - median(shorts)) * rate_hz / (long - short))
    overhead_s = max(0.0, fmean(shorts) - stretch * short / rate_hz)
    return Costs(round(_COST_MARGIN * overhead_s, 5), round(stretch, 2))
