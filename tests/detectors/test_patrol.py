"""The patrol's evidence and its route, on energies drawn from the Gamma law."""

import math

import numpy as np
import pytest
from scipy.special import gammaincc

from sdr_sense.detectors.observations import CLAIMED, CLIPPED, LOUD, MASKED, QUIET, SUSPECTED, UNTESTED
from sdr_sense.detectors.patrol import Glances, Patrol, noise_limit
from sdr_sense.policies import rounds
from sdr_sense.policies.plan import pack

CHANNELS, SAMPLES, WEAKEST, GLANCE_S, RATE_HZ = 8, 12, 4.0, 2e-4, 1e6
ALL = list(range(CHANNELS))


class Field:
    """Channel 0 covers channel 1 when the MAC sends there."""

    def __init__(self, seed=0):
        self.rng, self.now_s = np.random.default_rng(seed), 0.0
        self.patrol = Patrol(pack([[1], *[[]] * (CHANNELS - 1)]), RATE_HZ, GLANCE_S)
        self.patrol.overrule(np.arange(CHANNELS), 0.0, QUIET)
        self.signals, self.claims = np.zeros(CHANNELS), np.empty((0, 5), np.int64)

    def hear(self, groups, trouble=QUIET, levels=None):
        """Until the first news."""
        members = pack(groups)
        sizes = (members >= 0).sum(axis=1)
        if levels is None:
            means = 1 + np.append(self.signals, 0)[members].sum(axis=1) / sizes
            levels = means * self.rng.gamma(SAMPLES, 1 / SAMPLES, len(groups))
        ends_s = self.now_s + GLANCE_S * np.arange(1, len(groups) + 1)
        troubles = np.full(len(groups), trouble)
        glances = Glances(members, levels, WEAKEST / sizes, ends_s - GLANCE_S, ends_s, troubles, SAMPLES, GLANCE_S)
        judged = self.patrol.judge(glances, self.claims, np.zeros(CHANNELS, bool), may_stop=True)
        self.now_s = ends_s[judged.taken - 1]
        return judged


def reference_alarm(levels, step):
    """The glance at which Page's rule, or one glance alone, first raises the alarm."""
    signal, noise, total = 1 + step, min(1.1, (1 + step) ** (1 / 3)), 0.0
    for count, level in enumerate(levels, 1):
        total = max(0.0, total + SAMPLES * (level / noise - level / signal - math.log(signal / noise)))
        if total > math.log(1e6) or level > max(noise_limit(SAMPLES), math.sqrt(signal)):
            return count
    return len(levels)


@pytest.mark.parametrize("size", [1, 4, 8])
@pytest.mark.parametrize("signal", [WEAKEST, 2 * WEAKEST, 30.0])
def test_the_alarm_comes_when_the_plain_rule_says(size, signal):
    for seed in range(10):
        field = Field(seed)
        levels = (1 + signal / size) * field.rng.gamma(SAMPLES, 1 / SAMPLES, 500)
        judged = field.hear([ALL[:size]] * 500, levels=levels)
        assert judged.taken == reference_alarm(levels, WEAKEST / size) < 500
        assert set(judged.observations["state"]) == {LOUD if size == 1 else SUSPECTED}


def test_noise_raises_no_alarm_in_a_minute():
    assert gammaincc(SAMPLES, SAMPLES * noise_limit(SAMPLES)) < 1e-6
    assert not Field().hear([ALL] * 300_000).has_news


@pytest.mark.parametrize("user", ALL)
def test_halving_finds_the_user_and_clears_the_rest(user):
    field = Field(user)
    field.signals[user] = 100
    field.hear([ALL])
    glances = 0
    while len(suspects := np.flatnonzero(field.patrol.states == SUSPECTED)):
        limit = field.patrol.limits[suspects].min()
        field.hear([suspects[field.patrol.limits[suspects] == limit][:limit].tolist()])
        glances += 1
    assert field.patrol.states.tolist() == [LOUD if channel == user else QUIET for channel in ALL]
    assert glances <= 2 * math.log2(CHANNELS) + 1
    field.patrol.lift_limits(field.now_s)
    assert not field.patrol.limits.any()
    assert field.patrol.take_arrivals()[0] == pytest.approx(np.eye(CHANNELS)[user])


def test_a_channel_with_the_weakest_user_never_passes_for_quiet():
    field = Field()
    field.signals[3] = WEAKEST
    for _ in range(2000):
        field.patrol.overrule(np.array([3]), field.now_s, UNTESTED)
        field.hear([[3]] * 10)
        assert field.patrol.states[3] == LOUD


def test_what_is_loud_under_a_claim_is_unheard_and_no_user():
    field = Field()
    field.signals[[0, 1, 5]], field.claims = 1000, np.array([[0, 0, 1000, 0, 0]])
    for channel in 0, 1, 5:
        field.hear([[channel]])
    field.hear([[6, 7]], CLIPPED)
    assert field.patrol.states[[0, 1, 5, 6]].tolist() == [CLAIMED, MASKED, LOUD, MASKED]
    field.now_s = 2e-3
    field.hear([[0]])
    field.hear([[2]], CLIPPED)
    assert field.patrol.states[[0, 2]].tolist() == [LOUD, CLIPPED]


def test_spoiled_samples_make_nothing_quiet():
    field = Field()
    field.patrol.overrule(np.array([0]), 0.0, LOUD)
    for _ in range(20):
        field.hear([[0], [1]], UNTESTED)
    assert field.patrol.states[:2].tolist() == [LOUD, UNTESTED]


def test_stops_are_visited_in_proportion_to_their_weights_however_the_calls_are_cut():
    weights, jitters = np.array([2.0, 1.0, 1.0, 0.25]), np.array([0, 0, 0, 0.5])
    whole = rounds.next_stops(weights, jitters, np.zeros(4), 0.0, GLANCE_S, 3000)
    heard_s = np.zeros(4)
    pieces = [rounds.next_stops(weights, jitters, heard_s, k * GLANCE_S, GLANCE_S, 3) for k in range(0, 3000, 3)]
    assert np.concatenate(pieces).tolist() == whole.tolist()
    assert np.bincount(whole) / 3000 == pytest.approx(weights / weights.sum(), abs=0.06)


def test_groups_keep_roles_kinds_and_limits_apart_and_put_the_channels_at_risk_together():
    roles = np.array([rounds.FREE] * 10 + [rounds.TAKEN] * 2 + [rounds.SUSPECT] * 3 + [rounds.ABSENT])
    kinds, limits = np.array([0] * 8 + [-1] * 2 + [0] * 6), np.array([4] * 12 + [2] * 4)
    route = rounds.route_of_groups(roles, kinds, limits, np.where(np.arange(16) % 2, 9.0, 1.0))
    assert sorted(route.stops) == [[0, 2, 4, 6], [1, 3, 5, 7], [8, 9], [10], [11], [12, 14], [13]]
    weight_of = dict(zip(map(tuple, route.stops), route.weights, strict=True))
    assert weight_of[1, 3, 5, 7] == pytest.approx(3 * weight_of[0, 2, 4, 6])
