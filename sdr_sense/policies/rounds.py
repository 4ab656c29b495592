"""The patrol's route: which channels share a glance, and whose turn is next.

A *stop* is what one glance hears: a group that is folded, or a window. Each has a weight, and the next glance goes to
the one whose weight times its wait is greatest. Users who arrive at the rates r are heard soonest, on average, if the
weights go as the square roots of r.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdr_sense.jit import Bools, Floats, Ints, kernel
from sdr_sense.policies.policy import Groups

FREE, DOUBTFUL, SUSPECT, TAKEN, ABSENT = range(5)
"""A channel's role. A doubtful one is not known to be quiet or loud, and a taken one is loud or held."""
_WIDEST_SPREAD = 3.0  # between the weights of free stops, so that none waits for long
_SUSPECTS = 3.0  # the weight of a stop of suspects: they are withdrawn until they are heard
_DOUBTFUL = 0.5
_TAKEN, _ALL_TAKEN = 0.25, 1.0  # the weight of a taken stop, and the most for all of them together
_JITTER = 0.5  # of a taken stop's weight, so that its glances do not keep step with its user's frame
_SCRAMBLE = 1e6 * (math.sqrt(5) - 1) / 2


class Route(NamedTuple):
    stops: Groups
    weights: Floats
    jitters: Floats
    round_stops: int
    """So many glances hear all that is urgent."""


def route_of_groups(roles: Ints, kinds: Ints, limits: Ints, rates_hz: Floats) -> Route:
    """Channels share a group if they have the same role, kind and limit to its size. Those at most risk go together."""
    alike: dict[tuple[int, int, int], list[int]] = {}
    keys = np.column_stack([roles, kinds, np.where(roles == TAKEN, 1, limits)]).tolist()
    for channel in np.argsort(-rates_hz, kind="stable").tolist():
        role, kind, limit = keys[channel]
        if role != ABSENT:
            alike.setdefault((role, kind, limit), []).append(channel)
    stops, stop_roles = [], []
    for (role, _, limit), channels in alike.items():
        count = -(-len(channels) // limit)
        stops += [sorted(channels[k * len(channels) // count : (k + 1) * len(channels) // count]) for k in range(count)]
        stop_roles += [role] * count
    rates = rates_hz.tolist()
    return _route(stops, np.array(stop_roles), np.array([sum(map(rates.__getitem__, stop)) for stop in stops]))


def route_of_windows(windows: Sequence[list[int]], roles: Ints, rates_hz: Floats, is_urgent: Bools) -> Route:
    """Half of the glances go to the windows with an urgent channel, if there is one."""
    stops = [window for window in windows if roles[window].min() != ABSENT]
    free_hz = np.where(roles == FREE, rates_hz, 0.0)
    stop_roles = np.array([roles[stop].min() for stop in stops])
    route = _route(stops, stop_roles, np.array([free_hz[stop].sum() for stop in stops]))
    urgent = np.array([is_urgent[stop].any() for stop in stops], np.bool_)
    if urgent.any():
        route.weights[urgent] = np.maximum(route.weights[urgent], route.weights[~urgent].sum() / urgent.sum())
    return route


def _route(stops: Groups, roles: Ints, rates_hz: Floats) -> Route:
    is_free, is_taken = roles == FREE, roles == TAKEN
    weights = np.where(roles == SUSPECT, _SUSPECTS, _DOUBTFUL)
    weights[is_taken] = min(_TAKEN, _ALL_TAKEN / max(1, is_taken.sum()))
    if is_free.any():
        roots = np.sqrt(rates_hz[is_free])
        roots = np.maximum(roots, roots.max() / _WIDEST_SPREAD)
        weights[is_free] = roots / roots.mean()
    return Route(stops, weights, _JITTER * is_taken, int((~is_taken).sum() + is_taken.any()))


@kernel
def next_stops(weights: Floats, jitters: Floats, heard_s: Floats, start_s: float, glance_s: float, count: int) -> Ints:
    """The stops of the next glances, given when each was last heard. It changes ``heard_s``."""
    chosen = np.empty(count, np.int64)
    for k in range(count):
        end_s = start_s + (k + 1) * glance_s
        # Times are rounded to a microsecond, so that the route does not depend on where a call began.
        waits_us, heard_us = np.rint(1e6 * (end_s - heard_s)), np.rint(1e6 * heard_s)
        chosen[k] = np.argmax(waits_us * weights * (1 - jitters * (heard_us * _SCRAMBLE / 1e6 % 1)))
        heard_s[chosen[k]] = end_s
    return chosen
