"""Measuring what a SoapySDR stream does, since its driver may say otherwise: its rate, its stamps, its samples' age."""

import math
import time
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import numpy as np

from sdr_sense.errors import RadioFault
from sdr_sense.jit import Floats, Ints
from sdr_sense.radios.live.gain import typical_db
from sdr_sense.radios.live.soapy_clock import PACE_ERROR, HardwareClock
from sdr_sense.radios.live.soapy_receiver import CHUNK_S, Habits, Receiver, is_jump
from sdr_sense.radios.live.soapy_stream import POLL_S, RxStream

_RATE_TOLERANCE = 0.01
_LISTEN_S, _LISTEN_WAITS, _LONGEST_LISTEN_S = 0.15, 7, 2.5  # the least time, and the least number of the longest wait
_PARTS = 3  # a stall of the host spoils one of them, and a driver's habit shows in all
_ATTEMPTS = 4
_DOUBT_STRETCH = 3  # a rate that seems wrong is timed for so much longer, since a stall of 3 ms is 2% of 150 ms
_JITTER_S = 3e-3  # clumps this short are the host's doing
_UNDISTURBED_SHARE = 0.25  # of the transfers: so many must come one by one for their pace to count
_LONGEST_LAG_S = 0.1  # timestamps that put even the promptest samples further back do not follow the radio's clock
_STEP_TRIALS, _STEP_SAMPLES, _STEP_SEEN_DB, _LONGEST_DELAY_S = 3, 1024, 4.0, 0.3


class Pace(NamedTuple):
    rate_hz: float
    habits: Habits


class _Arrivals(NamedTuple):
    """A stream's pieces from its start on."""

    times_s: Floats
    """Since the start."""
    counts: Ints
    stamps_ns: list[int | None]


def measure_pace(stream: RxStream, stated_hz: float, clock: HardwareClock | None) -> Pace:
    """A busy host spoils rates and lengthens clumps. So it takes two to doubt the rate, and the least clump counts."""
    paces: list[Pace] = []
    rate_hz = None
    for attempt in range(_ATTEMPTS):
        if attempt:
            stream.restart()
        is_in_doubt = bool(paces) and rate_hz is None
        arrivals = _listen(stream, stated_hz, _DOUBT_STRETCH if is_in_doubt else 1)
        if arrivals is None:
            continue
        pace = _pace_of(arrivals, stated_hz, stream.started_s, clock)
        if pace.habits.stamps_date:
            return pace
        if rates_agree(pace.rate_hz, stated_hz):
            rate_hz = stated_hz
        elif rate_hz is None and any(rates_agree(pace.rate_hz, earlier.rate_hz) for earlier in paces):
            rate_hz = pace.rate_hz
        paces.append(pace)
        if rate_hz is not None and pace.habits.clump_s <= _JITTER_S and clock is None:
            break
    habits = min((pace.habits for pace in paces), key=lambda habits: habits.lag_s + habits.clump_s, default=Habits())
    return Pace(rate_hz or stated_hz, habits if habits.clump_s > _JITTER_S else habits._replace(clump_s=0.0))


def rates_agree(one_hz: float, other_hz: float) -> bool:
    return abs(one_hz / other_hz - 1) <= _RATE_TOLERANCE


def _listen(stream: RxStream, rate_hz: float, stretch: float) -> _Arrivals | None:
    """Up to the first loss that the driver reports. None if that leaves too little."""
    times_s: list[float] = []
    counts: list[int] = []
    stamps_ns: list[int | None] = []
    length_s = stretch * _LISTEN_S
    while len(counts) < 2 * _PARTS or times_s[-1] - times_s[0] < length_s:
        piece = stream.read(int(CHUNK_S * rate_hz), POLL_S)
        if piece.after_loss and counts and piece.stamp_ns is None and stamps_ns[-1] is None:
            return None
        if len(piece.samples):
            times_s.append(time.monotonic() - stream.started_s)
            counts.append(len(piece.samples))
            stamps_ns.append(piece.stamp_ns)
            wait_s = times_s[-1] - times_s[max(0, len(counts) - 2)]
            length_s = min(max(length_s, stretch * _LISTEN_WAITS * wait_s), _LONGEST_LISTEN_S)
    return _Arrivals(np.array(times_s), np.array(counts), stamps_ns)


def _pace_of(arrivals: _Arrivals, stated_hz: float, started_s: float, clock: HardwareClock | None) -> Pace:
    times_s, counts, _ = arrivals
    stamps_ns = [stamp_ns for stamp_ns in arrivals.stamps_ns if stamp_ns is not None]
    steps = zip(np.diff(stamps_ns).tolist(), counts.tolist(), strict=False)
    jumps = sum(is_jump(step_ns, count, stated_hz) for step_ns, count in steps)
    stamps_count = len(stamps_ns) == len(counts) and 4 * jumps < len(counts)  # the few are losses
    if stamps_count and clock is not None and _still_runs(clock):
        ends_s = np.array(list(map(clock.earliest_s, stamps_ns))) + counts / stated_hz
        lag_s = float(np.min(started_s + times_s - ends_s))
        if -PACE_ERROR * times_s[-1] <= lag_s <= _LONGEST_LAG_S:  # so the stamps follow the clock
            return Pace(stated_hz, Habits(stamps_count=True, stamps_date=True, lag_s=max(0.0, lag_s)))
    rate_hz = stated_hz if _comes_at(arrivals, stated_hz) else _mean_rate_hz(arrivals)
    lags_s = times_s - np.cumsum(counts) / rate_hz
    clump_s = min(float(np.ptp(part)) for part in np.array_split(lags_s, _PARTS))
    return Pace(rate_hz, Habits(stamps_count, lag_s=max(0.0, float(lags_s.min())), clump_s=clump_s))


def _still_runs(clock: HardwareClock) -> bool:
    try:
        clock.read()
    except RadioFault:
        return False
    return True


def _comes_at(arrivals: _Arrivals, rate_hz: float) -> bool:
    """Whether the transfers that no stall disturbed come at this rate. Unlike the mean, that survives losses."""
    paces = np.diff(arrivals.times_s) * rate_hz / arrivals.counts[1:]
    undisturbed = paces[(paces > 0.5) & (paces < 2)]
    return len(undisturbed) >= _UNDISTURBED_SHARE * len(paces) and rates_agree(float(np.median(undisturbed)), 1.0)


def _mean_rate_hz(arrivals: _Arrivals) -> float:
    """It joins the promptest arrival of the first part and that of the last."""
    times_s, ends = arrivals.times_s - arrivals.times_s[0], np.cumsum(arrivals.counts)
    parts = np.array_split(np.arange(len(ends)), _PARTS)
    rate_hz = float((ends[-1] - ends[0]) / times_s[-1])
    for _ in range(3):
        lags_s = times_s - ends / rate_hz
        first, last = (part[np.argmin(lags_s[part])] for part in (parts[0], parts[-1]))
        rate_hz = float((ends[last] - ends[first]) / (times_s[last] - times_s[first]))
    return rate_hz


def _differ(one_db: float, other_db: float) -> bool:
    """At a very low gain the samples are constant, and have no level."""
    return abs(one_db - other_db) > _STEP_SEEN_DB or math.isnan(one_db) != math.isnan(other_db)


def measure_delay_s(receiver: Receiver, set_gain: Callable[[float], object], gains_db: tuple[float, float]) -> float:
    """How much older samples are than their dates, by when a step of the gain shows in them. 0 if it never does."""

    def level_db(not_before_s: float) -> tuple[float, float]:
        samples, start_s, _ = receiver.read(_STEP_SAMPLES, not_before_s)
        return typical_db(samples), start_s

    delays_s = []
    for trial in range(_STEP_TRIALS + 1):
        receiver.catch_up()
        before_db, _ = level_db(time.monotonic())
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
    return median(delays_s[-_STEP_TRIALS:])
