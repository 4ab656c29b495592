"""Which idle channel one MAC should take, among others that use the same sensor."""

import random
import secrets
import time
from collections.abc import Sequence

from sdr_sense.stream.messages import MAX_CLAIM_S, ClaimNotice, Decision

_LEAST_MEMORY_S = 0.05  # or two intervals: a MAC keeps its channel through its gaps, and through the sensor's tests
_NEARLY_AS_CLEAR = 0.05  # MACs that choose at the same moment spread over all channels within this of the best
_MOST_CLAIMS = 4096


class Chooser:
    """A MAC keeps its channel while it can. Of two that find themselves on one, the lower ``mac_id`` stays."""

    def __init__(self) -> None:
        self.mac_id = secrets.token_hex(8)
        self._channel: int | None = None
        self._ends_ns: dict[tuple[int, str], int] = {}
        """By channel and MAC, the end of its latest claim on the monotonic clock."""
        self._draws = random.Random()  # not the program's own generator, which two MACs may have seeded alike

    def take_notice(self, notice: ClaimNotice) -> None:
        if notice.mac_id != self.mac_id:
            self.note_claim(notice.channel, notice.mac_id, notice.end_unix_ns)

    def note_claim(self, channel: int, mac_id: str, end_unix_ns: int) -> None:
        left_ns = min(end_unix_ns - time.time_ns(), round(MAX_CLAIM_S * 1e9))
        self._ends_ns.pop((channel, mac_id), None)
        self._ends_ns[channel, mac_id] = time.monotonic_ns() + left_ns
        if len(self._ends_ns) > _MOST_CLAIMS:
            del self._ends_ns[next(iter(self._ends_ns))]

    def taken(self, decision: Decision) -> set[int]:
        """The channels that other MACs are using."""
        return {channel for channel, mac_id in self._recent(decision) if mac_id != self.mac_id}

    def choose(self, idle: Sequence[int], decision: Decision) -> int | None:
        if self._channel not in idle or not self._may_stay(decision):
            taken = self.taken(decision)
            self._channel = self._draw([channel for channel in idle if channel not in taken], decision)
        return self._channel

    def _may_stay(self, decision: Decision) -> bool:
        users = [mac_id for channel, mac_id in self._recent(decision) if channel == self._channel]
        return not users or min(users) == self.mac_id  # a MAC of an earlier release has the empty name, and never moves

    def _recent(self, decision: Decision) -> list[tuple[int, str]]:
        memory_s = max(_LEAST_MEMORY_S, 2 * (decision.end_s - decision.start_s))
        since_ns = time.monotonic_ns() - memory_s * 1e9
        self._ends_ns = {user: end_ns for user, end_ns in self._ends_ns.items() if end_ns > since_ns}
        return list(self._ends_ns)

    def _draw(self, free: list[int], decision: Decision) -> int | None:
        if not free:
            return None
        chances = decision.p_clear or decision.p_idle
        chance = {channel: chances[channel] if channel < len(chances) else 0.0 for channel in free}
        least = max(chance.values()) - _NEARLY_AS_CLEAR
        good = [channel for channel in free if chance[channel] >= least]
        # MACs that move at one moment cannot know each other's choice. So each prefers its own share of the channels.
        mac_ids = sorted({self.mac_id, *(mac_id for _, mac_id in self._ends_ns)})
        share = [channel for channel in free if channel % len(mac_ids) == mac_ids.index(self.mac_id)]
        return self._draws.choice([channel for channel in share if channel in good] or share or good)
