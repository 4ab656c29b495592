"""Measuring what a SoapySDR stream does, since its driver may say otherwise: its rate, and its samples' age."""

import math
import time
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import numpy as np

from sdr_sense.radios.live.gain import typical_db
from sdr_sense.radios.live.soapy_streams import Receiver

_RATE_TOLERANCE = 0.01
_LISTEN_S, _LISTEN_WAITS, _LONGEST_LISTEN_S = 0.15, 7, 2.5  # the least time, and the least number of the longest wait
_PARTS = 3  # a stall of the host spoils one of them, and a driver's habit shows in all
_ATTEMPTS = 4
_DOUBT_STRETCH = 3  # a rate that seems wrong is timed for so much longer, since a stall of 3 ms is 2% of 150 ms
_JITTER_S = 3e-3  # clumps this short are the host's doing
_POLL_S = 5e-4  # well within the time that a radio is given to settle
_STEP_TRIALS, _STEP_SAMPLES, _STEP_SEEN_DB, _LONGEST_DELAY_S = 3, 1024, 4.0, 0.3


class Pace(NamedTuple):
    rate_hz: float
    clump_s: float
    """Samples come in clumps this long, whatever the driver says of its packets."""


def measure_pace(receiver: Receiver, stated_hz: float) -> Pace:
    """A busy host spoils rates and lengthens clumps. So it takes two to doubt the rate, and the least clump counts."""
    paces: list[Pace] = []
    rate_hz = None
    for _ in range(_ATTEMPTS):
        is_in_doubt = bool(paces) and rate_hz is None
        if (pace := _listen(receiver, _DOUBT_STRETCH if is_in_doubt else 1)) is None:
            continue
        if rates_agree(pace.rate_hz, stated_hz):
            rate_hz = stated_hz
        elif rate_hz is None and any(rates_agree(pace.rate_hz, earlier.rate_hz) for earlier in paces):
            rate_hz = pace.rate_hz
        paces.append(pace)
        if rate_hz is not None and pace.clump_s <= _JITTER_S:
            break
    clump_s = min((pace.clump_s for pace in paces), default=0.0)
    return Pace(rate_hz or stated_hz, clump_s if clump_s > _JITTER_S else 0.0)


def rates_agree(one_hz: float, other_hz: float) -> bool:
    return abs(one_hz / other_hz - 1) <= _RATE_TOLERANCE


def _differ(one_db: float, other_db: float) -> bool:
    """At a very low gain the samples are constant, and have no level."""
    return abs(one_db - other_db) > _STEP_SEEN_DB or math.isnan(one_db) != math.isnan(other_db)


def _listen(receiver: Receiver, stretch: float) -> Pace | None:
    """None if samples were lost. The rate joins the promptest arrival of the first part and that of the last."""
    arrivals_s: list[float] = []
    counts: list[int] = []
    length_s = stretch * _LISTEN_S
    while len(counts) < 2 * _PARTS or arrivals_s[-1] - arrivals_s[0] < length_s:
        if (count := receiver.skip_chunk()) is None:
            return None
        if count:
            arrivals_s.append(time.monotonic())
            counts.append(count)
            wait_s = arrivals_s[-1] - arrivals_s[max(0, len(counts) - 2)]
            length_s = min(max(length_s, stretch * _LISTEN_WAITS * wait_s), _LONGEST_LISTEN_S)
    times_s, ends = np.array(arrivals_s) - arrivals_s[0], np.cumsum(counts)
    parts = np.array_split(np.arange(len(counts)), _PARTS)
    rate_hz = float((ends[-1] - ends[0]) / times_s[-1])
    for _ in range(3):
        lags_s = times_s - ends / rate_hz
        first, last = (part[np.argmin(lags_s[part])] for part in (parts[0], parts[-1]))
        rate_hz = float((ends[last] - ends[first]) / (times_s[last] - times_s[first]))
    return Pace(rate_hz, min(float(np.ptp(lags_s[part])) for part in parts))


def _tighten_dates(receiver: Receiver) -> None:
    """Poll through a whole transfer, so that samples are dated about as late as a run will ever date them.

    A queue that is found empty just after a transfer gives dates that are a transfer too early, which hides a delay.
    """
    until_s = time.monotonic() + receiver.latency_s
    while time.monotonic() < until_s:
        time.sleep(_POLL_S)
        receiver.drain()


def measure_delay_s(receiver: Receiver, set_gain: Callable[[float], object], gains_db: tuple[float, float]) -> float:
    """How much older samples are than their dates, by when a step of the gain shows in them. 0 if it never does."""

    def level_db(not_before_s: float) -> tuple[float, float]:
        samples, start_s, _ = receiver.read(_STEP_SAMPLES, not_before_s, lambda: None)
        return typical_db(samples), start_s

    delays_s = []
    for trial in range(_STEP_TRIALS + 1):
        _tighten_dates(receiver)
        before_db, _ = level_db(0.0)
        set_gain(gains_db[trial % 2])
        stepped_s = time.monotonic()
        now_db, start_s = level_db(stepped_s)
        first_s = start_s
        while not _differ(now_db, before_db) and start_s < stepped_s + _LONGEST_DELAY_S:
            now_db, start_s = level_db(start_s + max(1e-3, (start_s - first_s) / 10))
        if _differ(now_db, before_db):
            delays_s.append(start_s - first_s)
        elif trial:  # the first step starts from an unknown gain, and may be too small
            return 0.0
    return median(delays_s[-_STEP_TRIALS:]) + receiver.patience_s  # polls are that far apart, so dates may yet move
