"""The state machine, without a radio. Times are whole milliseconds, so that a plain model can step through them."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_sense.detectors import observations as seen
from sdr_sense.detectors.observations import CLAIMED, FORBIDDING, GAP, LOUD, MASKED, NOTHING, QUIET, observed
from sdr_sense.engine.grants import PATIENCE_S, Given, Grants, Taken

CHANNELS, INTERVAL_MS, END_MS = 3, 20, 100
ALL = np.ones(CHANNELS, bool)
MASKS = st.lists(st.sampled_from([True, True, True, False]), min_size=CHANNELS, max_size=CHANNELS).map(np.array)
STATES = st.sampled_from([QUIET] * 5 + [CLAIMED, MASKED, LOUD, GAP, seen.CLIPPED, seen.INVALID, seen.DROPOUT])
MOMENTS = st.integers(0, END_MS - 1)
HEARD = st.lists(st.tuples(MOMENTS, st.integers(0, CHANNELS - 1), STATES), max_size=40)
LAPSES = st.dictionaries(MOMENTS, st.integers(0, 8), max_size=2)
"""When each comes, and how far the watch lags then."""
DECISIONS = st.lists(
    st.none() | st.tuples(st.integers(1, 12), st.none() | MASKS, MASKS, st.booleans()), min_size=5, max_size=5
)
"""For each interval that is not skipped: its tests' end, what they found quiet, what is allowed, and if it renews."""


def by_moment(decisions):
    return {k * INTERVAL_MS + decision[0]: decision[1:] for k, decision in enumerate(decisions) if decision}


def run(heard, lapses, decisions, pauses_ms=()):
    """All changes, with each decision's idle channels as one more ``Given``."""
    grants, changes, before_ms = Grants(CHANNELS, INTERVAL_MS / 1e3), [], -1
    rows = [(ms / 1e3, channel, state) for ms, channel, state in sorted(heard, key=lambda row: row[0])]
    for ms in sorted({*lapses, *by_moment(decisions), *pauses_ms, END_MS}):
        fresh = np.array([row for row in rows if before_ms / 1e3 < row[0] <= ms / 1e3], seen.OBSERVATION)
        changes += grants.observe(fresh, ms / 1e3)
        if ms in lapses:
            changes += grants.lapse((ms + lapses[ms]) / 1e3, "gap")
        if ms in by_moment(decisions):
            quiet, allowed, renews = by_moment(decisions)[ms]
            end_ms = (ms // INTERVAL_MS + 1) * INTERVAL_MS
            horizon_s = (end_ms + renews * INTERVAL_MS) / 1e3
            ruling = grants.decide(ms / 1e3, end_ms / 1e3, quiet, {"veto": ~allowed}, horizon_s)
            changes += [*ruling.before, Given(np.flatnonzero(ruling.idle).tolist(), ms / 1e3, end_ms / 1e3)]
            changes += ruling.after
        before_ms = ms
    return changes


def table_of(changes):
    """Whether each channel is granted in the middle of each millisecond."""
    table, times_s = np.zeros((CHANNELS, END_MS), bool), (np.arange(END_MS) + 0.5) / 1e3
    for change in changes:
        if isinstance(change, Given):
            table[change.channels] |= (change.at_s <= times_s) & (times_s < change.until_s)
        else:
            table[change.channels] &= times_s < change.at_s
    return table


@settings(max_examples=400)
@given(HEARD, LAPSES, DECISIONS)
def test_nothing_is_granted_without_recent_quiet_evidence_that_nothing_has_contradicted(heard, lapses, decisions):
    changes = run(heard, lapses, decisions)
    table = table_of(changes)
    for channel in range(CHANNELS):
        state, quiet_ms, is_allowed, deaf_from_ms, deaf_until_ms = seen.UNTESTED, -np.inf, False, np.inf, -1
        for ms in range(END_MS):
            for new in (row[2] for row in heard if row[:2] == (ms, channel)):
                quiet_ms, state = -np.inf if new >= FORBIDDING else ms if state == QUIET else quiet_ms, new
            quiet_ms = ms if state == QUIET else quiet_ms
            is_new = any(isinstance(c, Given) and channel in c.channels and round(c.at_s * 1e3) == ms for c in changes)
            if ms in by_moment(decisions):
                quiet, allowed, _ = by_moment(decisions)[ms]
                is_allowed = allowed[channel]
                if quiet is not None and state != QUIET:
                    quiet_ms = ms if quiet[channel] and state < FORBIDDING else -np.inf
            if ms in lapses:
                deaf_from_ms, deaf_until_ms = min(deaf_from_ms, ms), max(deaf_until_ms, ms + lapses[ms])
            if table[channel, ms] and not deaf_from_ms <= ms < deaf_until_ms:  # a lapse cannot undo the past
                assert is_allowed and state < FORBIDDING
                assert quiet_ms >= deaf_until_ms, "evidence from before a lapse or a loud test"
                limit_ms = 1e3 * PATIENCE_S + (0 if is_new or state == MASKED else INTERVAL_MS)
                assert ms - quiet_ms <= limit_ms
            deaf_from_ms = deaf_from_ms if ms < deaf_until_ms else np.inf
    assert all(0 < c.until_s - c.at_s < INTERVAL_MS / 1e3 + 1e-9 for c in changes if isinstance(c, Given))


@given(HEARD, LAPSES, DECISIONS, st.sets(MOMENTS))
def test_the_changes_do_not_depend_on_how_the_observations_are_cut(heard, lapses, decisions, pauses_ms):
    assert run(heard, lapses, decisions, pauses_ms) == run(heard, lapses, decisions)


@given(HEARD)
def test_a_quiet_channel_is_granted_at_every_moment_after_the_first_decision(heard):
    heard = [(0, channel, QUIET) for channel in range(CHANNELS)] + heard
    table = table_of(run(heard, {}, [(2, ALL, ALL, True)] * 5))
    for channel in range(CHANNELS):
        states = {ms: state for ms, own, state in sorted(heard, key=lambda row: row[0]) if own == channel}
        for start_ms, end_ms in pairwise([*states, END_MS]):
            assert states[start_ms] != QUIET or table[channel, max(2, start_ms) : end_ms].all()


@pytest.fixture
def grants():
    """Three quiet channels, decided until 40 ms."""
    machine = Grants(CHANNELS, 0.04)
    machine.observe(observed(0.0, range(CHANNELS), QUIET), 0.002)
    assert machine.decide(0.002, 0.04, ALL, {}, horizon_s=0.08).idle.all()
    return machine


def test_leases_are_renewed_in_good_time_but_end_if_no_decision_follows(grants):
    changes = grants.observe(NOTHING, 1.0)
    assert [(round(c.at_s, 6), round(c.until_s, 6)) for c in changes] == [(0.03, 0.07), (0.06, 0.08)]


def test_a_masked_channel_lapses_and_a_claimed_one_only_runs_out(grants):
    unheard = np.concatenate([observed(0.01, [0], CLAIMED), observed(0.01, [1], MASKED)])
    lapse, renewal = grants.observe(unheard, 0.035)
    assert lapse == Taken([1], 0.01 + PATIENCE_S, "masked")
    assert renewal.channels == [2]
    assert grants.granted(0.039).tolist() == [True, False, True]
    assert grants.granted(0.041).tolist() == [False, False, True]


def test_a_decision_withdraws_the_renewals_that_it_refuses_before_it_goes_out(grants):
    grants.observe(NOTHING, 0.042)
    ruling = grants.decide(0.042, 0.08, ALL, {"atsc": np.array([False, True, False])}, horizon_s=0.12)
    assert (ruling.before, ruling.idle.tolist(), ruling.after) == ([Taken([1], 0.042, "atsc")], [True, False, True], [])
