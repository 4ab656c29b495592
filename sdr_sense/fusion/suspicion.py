"""Where one sensor thinks that a user is. That outlasts its own faults, in which a quorum would do without it."""

from sdr_sense.stream.messages import VOIDING_FLAGS, Decision, Withdrawal

_NO_EVIDENCE = frozenset({"listening", "quiet_period", "sensor_missing"})  # vetoes that no user has caused
_USER_REASONS = frozenset({"signal", "clipped"})
_MEMORY_NS = 5_000_000_000  # of a sensor that can no longer measure; after that a quorum may do without it


class Suspicion:
    """Channels are the sensor's own, and times are by the monotonic clock."""

    def __init__(self) -> None:
        self.channels: set[int] = set()
        self._measured_ns = 0

    def take_decision(self, decision: Decision, now_ns: int) -> None:
        is_void = not VOIDING_FLAGS.isdisjoint(decision.flags)
        if not is_void:
            self._measured_ns = now_ns
        if not is_void or now_ns > self._measured_ns + _MEMORY_NS:
            self.channels = set()
        suspect_states = "B?" if "clipped" in decision.flags else "B"  # whoever clips a receiver is very near
        self.channels.update(channel for channel, state in enumerate(decision.states) if state in suspect_states)
        for reason in decision.vetoes.keys() - _NO_EVIDENCE:
            self.channels.update(channel for channel in decision.vetoes[reason] if channel < len(decision.states))

    def take_withdrawal(self, withdrawal: Withdrawal, channels: int) -> None:
        if withdrawal.reason in _USER_REASONS:
            self.channels.update(channel for channel in withdrawal.channels if channel < channels)
