"""Judging by the samples whether a radio still listens where it was told to.

Another program can retune a radio on a network, while our driver answers every question from its cache. The only sign
is that signals vanish, which is also what a user who leaves looks like. So a channel that was busy is granted only if
it is still quiet after the radio has been sent its tuning and gain again.
"""

from collections.abc import Collection

LEAD_S = 6e-3
"""How long before an interval the settings are sent: time to settle, and little for another change."""
_STEADY_VERDICTS = 10  # a signal that was heard so often in a row is not expected to leave
_SIGNS = {"dropout", "noise_jump", "silent"}  # of another gain
# The settings are also sent at least so often, since a band with no signal shows no change. That breaks a watch's
# stream, which must start anew after a little more than the longer time anyway.
_PERIOD_S, _WATCHED_PERIOD_S = 1.0, 5.0


class Recheck:
    """Call ``is_due`` before each interval, and ``unconfirmed`` with its verdicts."""

    def __init__(self, is_watched: bool, is_patrolled: bool = False) -> None:
        self._is_patrolled = is_patrolled
        """A patrol itself keeps a channel loud until the settings have been sent."""
        self._period_s = _WATCHED_PERIOD_S if is_watched else _PERIOD_S
        self._busy_verdicts: dict[int, int] = {}
        """For each channel whose latest verdict was busy, how many in a row were."""
        self._is_in_doubt = False
        self.set_s = 0.0
        """When they were last sent."""

    def unconfirmed(self, states: str, flags: Collection[str]) -> list[int]:
        """Take an interval's verdicts, and return the idle channels that must wait for the next.

        Those are the ones whose signals have gone. If every signal has gone, steady ones too, it is all of them.
        """
        if self._is_patrolled:
            self._is_in_doubt = not _SIGNS.isdisjoint(flags)
            return []
        idle = [channel for channel, state in enumerate(states) if state == "I"]
        busy = [channel for channel, state in enumerate(states) if state == "B"]
        steady = {channel for channel, verdicts in self._busy_verdicts.items() if verdicts >= _STEADY_VERDICTS}
        gone = [channel for channel in idle if self._busy_verdicts.pop(channel, 0)]
        self._busy_verdicts |= {channel: self._busy_verdicts.get(channel, 0) + 1 for channel in busy}
        self._is_in_doubt = bool(gone) or not _SIGNS.isdisjoint(flags)
        return idle if steady.intersection(gone) and steady.isdisjoint(busy) else gone

    def is_due(self, start_s: float) -> bool:
        """Whether to send the settings again just before an interval. The caller must then do so."""
        if self._is_in_doubt or start_s >= self.set_s + self._period_s:
            self._is_in_doubt, self.set_s = False, start_s
            return True
        return False
