"""Quiet periods: now and then idle channels are withheld for one interval, so that the MAC is silent on them."""

import random
from collections.abc import Collection, Sequence

_PERIOD = 24, 40  # intervals, drawn anew each time so that no user's frame can keep step
_FIRST = 10, 30
_COMMON_PERIOD, _COMMON_PLACES = 32, 8
_GOLDEN = 2654435761  # 2^32 over the golden ratio


def is_common_quiet_period(interval: int) -> bool:
    """One in every 32 intervals since 1970, at a place among the first eight that Knuth's hash picks."""
    round_, place = divmod(interval, _COMMON_PERIOD)
    return place == (round_ * _GOLDEN % 2**32) * _COMMON_PLACES >> 32


class QuietPeriods:
    """``units`` are the sets of channels that one test can listen to. Their turns are spread over time.

    ``together`` says that a unit is heard as a whole, whichever of its channels are idle. Otherwise a channel that was
    not idle at its unit's turn is withheld as soon as it is.
    """

    def __init__(self, units: Sequence[Sequence[int]], together: bool) -> None:
        self._units, self._together = units, together
        self._draws = random.Random(0)  # a replay must withhold what its run did
        earliest, latest = _FIRST
        self._turns = [earliest + int((latest - earliest) * (k + 0.5) / len(units)) for k in range(len(units))]
        self._owing: list[set[int]] = [set() for _ in units]

    def withhold(self, seq: int, idle: Collection[int], first_interval: int | None = None) -> list[list[int]]:
        """The idle channels to withhold in this interval, by unit.

        Aligned sensors give where they started on the wall clock. They withhold everything in the same intervals,
        since each one's quiet period silences the MAC for all.
        """
        if first_interval is not None:
            due_units = (sorted(set(unit).intersection(idle)) for unit in self._units)
            return list(filter(None, due_units)) if is_common_quiet_period(first_interval + seq) else []
        withheld = []
        for k, owing in enumerate(self._owing):
            if seq >= self._turns[k]:
                self._turns[k] = seq + self._draw()
                owing.update(self._units[k])
            if owing and (due := owing.intersection(idle)):
                withheld.append(sorted(due))
                owing.difference_update(self._units[k] if self._together else due)
        return withheld

    def _draw(self) -> int:
        shortest, longest = _PERIOD
        share = self._draws.random()  # the one method that gives the same numbers in every Python
        return shortest + int(share * (longest - shortest + 1))
