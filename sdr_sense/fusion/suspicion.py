"""Where one sensor thinks that a user is. That outlasts its own faults, in which a quorum would do without it."""

from sdr_sense.fusion.matching import bits_in_state, bits_of
from sdr_sense.stream.messages import VOIDING_FLAGS, Decision, Withdrawal

# No user caused these.
_NO_EVIDENCE = frozenset({"listening", "low_gain", "quiet_period", "recheck", "sensor_missing", "unheard", "unneeded"})
_USER_REASONS = frozenset({"signal", "clipped"})
_MEMORY_NS = 5_000_000_000  # of a sensor that can no longer measure; after that a quorum may do without it


class Suspicion:
    """Times are by the monotonic clock."""

    def __init__(self, count: int) -> None:
        self.channels = 0
        """A set of the sensor's own, of which it has ``count``."""
        self._count = count
        self._measured_ns = 0

    def take_decision(self, decision: Decision, now_ns: int) -> None:
        is_void = not VOIDING_FLAGS.isdisjoint(decision.flags)
        if not is_void:
            self._measured_ns = now_ns
        if not is_void or now_ns > self._measured_ns + _MEMORY_NS:
            self.channels = 0
        self.channels |= bits_in_state(decision.states, "B")
        if "clipped" in decision.flags:  # whoever clips a receiver is very near
            self.channels |= bits_in_state(decision.states, "?")
        for reason in decision.vetoes.keys() - _NO_EVIDENCE:
            self.channels |= bits_of(decision.vetoes[reason], self._count)

    def take_withdrawal(self, withdrawal: Withdrawal) -> None:
        if withdrawal.reason in _USER_REASONS:
            self.channels |= bits_of(withdrawal.channels, self._count)
