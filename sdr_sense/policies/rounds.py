"""The patrol's route: which channels share a glance, and whose turn is next.

A *stop* is what one glance hears: a group that is folded, or a window. Each has a weight, and the next glance goes to
the one whose weight times its wait is greatest. Users who arrive at the rates r are heard soonest, on average, if the
weights go as the square roots of r.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdr_sense.jit import Bools, Floats, Ints, kernel
from sdr_sense.policies.plan import pack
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
    is_taken: Bools

    @property
    def jitters(self) -> Floats:
        return np.where(self.is_taken, _JITTER, 0.0)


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


def route_of_windows(
    windows: Sequence[list[int]], roles: Ints, rates_hz: Floats, has_beacons: Bools, due_in: Floats
) -> Route:
    """Half of the glances go to the windows with beacons. ``due_in`` asks for a channel within so many glances."""
    stops = [window for window in windows if roles[window].min() != ABSENT]
    members = pack(stops)

    def of_members(values: NDArray[Any], padding: float) -> NDArray[Any]:
        return np.append(values, padding)[members]

    free_hz = of_members(np.where(roles == FREE, rates_hz, 0.0), 0.0).sum(axis=1)
    route = _route(stops, of_members(roles, ABSENT).min(axis=1), free_hz)
    weights, beacons = route.weights, of_members(has_beacons, False).any(axis=1)
    weights[beacons] = np.maximum(weights[beacons], weights[~beacons].sum() / max(1, beacons.sum()))
    np.maximum(weights, weights.sum() / of_members(due_in, math.inf).min(axis=1), out=weights)
    return route


def _route(stops: Groups, roles: Ints, rates_hz: Floats) -> Route:
    is_free, is_taken = roles == FREE, roles == TAKEN
    weights = np.where(roles == SUSPECT, _SUSPECTS, _DOUBTFUL)
    weights[is_taken] = min(_TAKEN, _ALL_TAKEN / max(1, is_taken.sum()))
    if is_free.any():
        roots = np.sqrt(rates_hz[is_free])
        roots = np.maximum(roots, roots.max() / _WIDEST_SPREAD)
        weights[is_free] = roots / roots.mean()
    return Route(stops, weights, is_taken)


def whole_round(route: Route, heard_s: Floats) -> Ints:
    """For glances whose results come together: the taken stop that has waited longest, and then all others.

    The weightiest come last, so that their results are the freshest.
    """
    taken, others = np.flatnonzero(route.is_taken), np.flatnonzero(~route.is_taken)
    first, rest = taken[np.argsort(heard_s[taken])[:1]], others[np.argsort(route.weights[others], kind="stable")]
    return np.concatenate([first, rest])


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
