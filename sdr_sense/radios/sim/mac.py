"""A simulated MAC, whose transmissions the simulated radio hears."""

from collections.abc import Callable
from dataclasses import replace

from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios.base import Transmission
from sdr_sense.radios.sim.scene import Source
from sdr_sense.settings.schema import SimSettings
from sdr_sense.settings.units import from_db
from sdr_sense.stream.messages import Decision, Grant, Message

_TURNAROUND_S = 2e-4  # it starts this long after a decision, and stops this long before the expiry


class SimulatedMac:
    """``silent`` and ``claiming`` send on every channel that they are granted; only the latter says so.

    ``remote`` sends what a real program claims. ``heard_until_s`` says how far the radio has been read: what has
    been heard stays as it was. Transmissions are kept in ``sending``.
    """

    def __init__(
        self,
        settings: SimSettings,
        plan: ChannelPlan,
        noise_per_hz: float,
        sending: list[Source],
        heard_until_s: Callable[[], float],
    ) -> None:
        self._settings, self._plan, self._noise_per_hz = settings, plan, noise_per_hz
        self._sending, self._heard_until_s = sending, heard_until_s
        self._unannounced: list[Transmission] = []

    def put(self, message: Message) -> None:
        if isinstance(message, Grant):  # it acts on decisions alone
            return
        if isinstance(message, Decision):
            previous_s = 2 * message.start_s - message.end_s
            self._sending[:] = [source for source in self._sending if source.stop_s > previous_s]
            if self._settings.mac != "remote":
                start_s, end_s = message.sensed_s + _TURNAROUND_S, message.end_s - _TURNAROUND_S
                granted = [(channel, start_s, end_s) for channel in message.idle]
                self._send(granted)
                self._unannounced = granted if self._settings.mac == "claiming" else []
            return
        centers_hz, stop_s = self._plan.centers_hz[message.channels], self._heard_until_s()
        for k, source in enumerate(self._sending):
            if source.center_hz in centers_hz:
                self._sending[k] = replace(source, stop_s=min(source.stop_s, stop_s))

    def claims(self, remote: list[Transmission]) -> list[Transmission]:
        if self._settings.mac == "remote":
            self._send(remote)
        own, self._unannounced = self._unannounced, []
        return remote + own

    def _send(self, transmissions: list[Transmission]) -> None:
        for channel, start_s, end_s in transmissions:
            center_hz, width_hz = float(self._plan.centers_hz[channel]), float(self._plan.widths_hz[channel])
            power = self._noise_per_hz * width_hz * from_db(self._settings.mac_snr_db)
            start_s = max(start_s, self._heard_until_s())
            self._sending.append(
                Source(center_hz, self._settings.fill * width_hz, power, start_s=start_s, stop_s=end_s)
            )
