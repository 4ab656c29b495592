"""The sensor inside a program that owns the radio."""

import operator
from typing import Self

from numpy.typing import ArrayLike

from sdr_sense.engine.loop import Engine
from sdr_sense.engine.sensor import SettingsSource, layers_of
from sdr_sense.errors import InputError
from sdr_sense.radios.opening import open_fed
from sdr_sense.settings.reading import nest
from sdr_sense.stream.messages import Message, require_claim_length


class InlineSensor:
    """Senses the samples that it is fed, in the caller's thread and on their own time.

    It always has the watch. It never waits, and uses no sample that it was not given, so a program can close a loop
    with it. Nothing is granted during the first 0.3 s of samples, in which it learns the noise floor.

    Parameters
    ----------
    settings
        As for ``Sensor``. They must give the sample rate and the band.

    Raises
    ------
    InputError
        If the settings are unfit.
    """

    def __init__(self, settings: SettingsSource) -> None:
        source, self._pieces_of = open_fed([*layers_of(settings), nest("sensing.watch", True)])
        self._radio, self._channels = source.radio, source.plan.channels
        self._engine = Engine(source)
        self._steps = self._engine.steps()
        self._needed: int | None = 0
        """The samples that the engine's next step needs, or None once the run has ended."""
        self._is_closed = False

    def feed(self, block: ArrayLike) -> list[Message]:
        """Take the stream's next samples: complex, with full scale 1, of any length.

        Returns each ``Decision``, ``Grant`` and ``Withdrawal`` that they led to, in order.
        """
        if self._is_closed:
            raise InputError("this sensor is closed")
        for _ in self._pieces_of(block) if self._needed is not None else ():
            try:
                while self._needed is not None and self._needed <= self._radio.given:
                    self._needed = next(self._steps, None)
            except BaseException:
                self.close()  # nothing may stay granted
                raise
        return list(self._engine.collect())

    def idle_channels(self) -> list[int]:
        """The channels that may be used, as of the last sample fed."""
        if self._needed is None:
            return []
        return self._engine.granted(self._radio.given / self._radio.sample_rate_hz)

    def claim(self, channel: int, duration_s: float) -> bool:
        """Say that this program transmits on a channel, from the last sample fed. False unless it is idle."""
        require_claim_length(duration_s)
        if not 0 <= operator.index(channel) < self._channels:
            raise InputError(f"the channels are 0 to {self._channels - 1}, so {channel!r} cannot be claimed")
        if channel not in self.idle_channels():
            return False
        first = int(self._radio.given)
        self._engine.claims.add(int(channel), first, first + round(duration_s * self._radio.sample_rate_hz))
        return True

    def close(self) -> None:
        """Finish any log or recording. Safe to call twice."""
        self._is_closed, self._needed = True, None
        self._engine.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
