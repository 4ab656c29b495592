"""The gate of fusion: which channels may be offered, and until when."""

from collections.abc import Sequence
from typing import NamedTuple

from sdr_sense.fusion.member import Member


class Offer(NamedTuple):
    channels: int
    resting_on: list[Member]


class Vote:
    """For one plan and its matches.

    Without a quorum, every sensor that hears any part of a channel must call that part idle, and one that was never
    heard may be anywhere. With one, sensors that are missing are done without, as long as so many are left that hear
    all of the channel; or all there are, if it has fewer. A sensor that is there always has a veto.
    """

    def __init__(self, members: Sequence[Member], channels: int, quorum: int | None) -> None:
        self._members, self._quorum, self._everything = members, quorum, (1 << channels) - 1
        hearers = _at_least([self._everything if m.match is None else m.match.whole for m in members], quorum or 0)
        self._needing = [more & ~most for more, most in zip(hearers, [*hearers[1:], 0], strict=False)]
        """Entry k has the channels that need k + 1 sensors."""

    def offer(self, time_ns: int, with_grants: bool = False) -> Offer:
        """What holds at this time, by the monotonic clock: by the sensors' decisions, or by their grants too."""
        offered, present = self._everything, []
        for member in self._members:
            if member.match is not None and (refused := member.refused_at(time_ns, with_grants)) is not None:
                offered &= ~refused
                present.append((member, member.match))
            elif self._quorum is None or time_ns < member.awaited_until_ns:
                offered &= ~(self._everything if member.match is None else member.match.touched)
            elif time_ns < member.suspected_until_ns:
                offered &= ~member.suspected
            if not offered:
                return Offer(0, [])
        if self._quorum is not None:
            distinct = {member.identity: match.whole for member, match in present}
            hearers = _at_least(list(distinct.values()), self._quorum)
            offered &= sum(needing & enough for needing, enough in zip(self._needing, hearers, strict=True))
        return Offer(offered, [member for member, match in present if match.touched & offered])


def _at_least(sets: Sequence[int], most: int) -> list[int]:
    """Entry k has the channels that are in at least k + 1 of the sets."""
    levels = [0] * most
    for channels in sets:
        carried = channels
        for k in range(most):
            levels[k], carried = levels[k] | carried, levels[k] & channels
    return levels
