"""The holds, on observations alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_sense.detectors.holds import Holds, Listening
from sdr_sense.detectors.observations import (
    CLAIMED,
    FAINT,
    GAP,
    GLIMPSED,
    LOUD,
    MASKED,
    OBSERVATION,
    QUIET,
    SPLATTER,
    TESTED,
)

LOOK_MS = 1


def told(steps_ms, min_hold_s=0.0, cuts_ms=()):
    """What is passed on of one channel's (time, state), in milliseconds."""
    holds, out, before_ms = Holds(1, Listening.unbroken(LOOK_MS / 1e3), min_hold_s), [], -1
    for now_ms in [*sorted(cuts_ms), 10_000]:
        rows = [(ms / 1e3, 0, state) for ms, state in steps_ms if before_ms < ms <= now_ms]
        out += holds.take(np.array(rows, OBSERVATION), now_ms / 1e3).tolist()
        before_ms = now_ms
    return [(round(at_s * 1e3, 4), state) for at_s, _, state in out]


def bursts(*edges_ms):
    return [(0, QUIET), *((ms, QUIET if k % 2 else LOUD) for k, ms in enumerate(edges_ms))]


def reference_hold_ms(gaps_ms, lengths_ms):
    """The rule for a hold, written plainly. The last length is that of the burst that has just ended."""
    gaps, before = gaps_ms[-16:], lengths_ms[:-1][-16:]
    is_mostly_on = len(gaps) >= 3 and sum(before) > 0.7 * sum(gaps) and max(before) > 30
    counted = [gap for gap in gaps if gap <= 10 or (is_mostly_on and gap <= 150)]
    if 2 * sum(gap <= 30 for gap in gaps) >= len(gaps):
        counted += [gap for gap in gaps if gap <= 30 and sum(gap / 1.3 <= other <= 30 for other in gaps) >= 2]
    if len(gaps) >= 3 and max(gaps[-3:]) <= min(150, 1.1 * min(gaps[-3:])):
        counted += gaps[-3:]
    return max(LOOK_MS, min(4 * lengths_ms[-1], 5 if len(gaps) >= 3 else 10), 1.3 * max(counted, default=0))


@given(
    st.lists(
        st.tuples(st.sampled_from([3, 9, 17, 21, 29, 60, 62, 140, 210]), st.sampled_from([2, 8, 47])),
        min_size=1,
        max_size=24,
    )
)
def test_the_kernel_agrees_with_the_plain_rule(pairs):
    gaps_ms, lengths_ms = (list(column) for column in zip(*pairs, strict=True))
    edges_ms = np.cumsum(np.ravel(pairs)).tolist()
    free_ms, state = told(bursts(*edges_ms))[-1]
    assert (free_ms - edges_ms[-1], state) == (pytest.approx(reference_hold_ms(gaps_ms[1:], lengths_ms)), QUIET)


@given(
    st.lists(
        st.tuples(st.integers(0, 400), st.sampled_from([QUIET, QUIET, LOUD, SPLATTER, GAP, MASKED, FAINT, GLIMPSED]))
    ),
    st.sets(st.integers(0, 600)),
)
def test_the_result_does_not_depend_on_how_the_observations_are_cut(steps_ms, cuts_ms):
    steps_ms = sorted(steps_ms, key=lambda step: step[0])
    assert told(steps_ms, cuts_ms=cuts_ms) == told(steps_ms)


@pytest.mark.parametrize("unheard", [CLAIMED, MASKED])
def test_a_hold_does_not_run_out_unheard(unheard):
    assert told([*bursts(100, 200), (204, unheard), (900, QUIET)])[-2:] == [(100, LOUD), (906, QUIET)]


def test_after_a_gap_it_takes_10_ms_of_quiet_or_a_test():
    assert told([(0, QUIET), (50, GAP), (60, QUIET)])[-2:] == [(50, GAP), (70, QUIET)]
    assert told([(0, QUIET), (50, GAP), (60, QUIET), (60.5, TESTED)])[-1] == (60.5, QUIET)


def test_a_user_who_faded_once_is_freed_by_a_test_and_one_who_did_twice_is_not():
    once = [*bursts(100, 200), (201, FAINT)]
    assert told(once)[-1] == (350, QUIET)
    assert told([*once, (240, TESTED)])[-1] == (240, QUIET)
    assert told([*once, (500, LOUD), (600, QUIET), (601, FAINT), (640, TESTED)])[-1] == (750, QUIET)


def test_the_least_hold_counts_from_the_last_loud_moment():
    assert told([*bursts(100, 200), (700, GLIMPSED)], min_hold_s=1.0)[-2:] == [(100, LOUD), (1700, QUIET)]
