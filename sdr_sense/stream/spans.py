"""From a run's messages to the stretches of stream time in which channels could be used."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from sdr_sense.stream.messages import Decision, Grant, Message


class Span(NamedTuple):
    channels: set[int]
    start_s: float
    end_s: float


class Spans:
    """No channel is in two spans at once."""

    def __init__(self) -> None:
        self._open: list[Span] = []
        self._ended: list[Span] = []

    def take(self, message: Message) -> None:
        if isinstance(message, Decision):
            self._give(message.idle, message.sensed_s, message.end_s)
        elif isinstance(message, Grant):
            self._give(message.channels, message.at_s, message.until_s)
        else:
            self._end(set(message.channels), message.at_s)

    def pop_before(self, time_s: float = math.inf) -> list[Span]:
        """The granted time before a moment, once no message can change it. It is not returned again."""
        past = [span._replace(end_s=min(span.end_s, time_s)) for span in (*self._ended, *self._open)]
        self._open, self._ended = _from(self._open, time_s), _from(self._ended, time_s)
        return [span for span in past if span.channels and span.start_s < span.end_s]

    def pop_granted_s(self, channels: int, time_s: float = math.inf) -> list[float]:
        """The same, as each channel's sum."""
        granted_s = [0.0] * channels
        for span in self.pop_before(time_s):
            for channel in span.channels:
                if channel < channels:
                    granted_s[channel] += span.end_s - span.start_s
        return granted_s

    def _give(self, channels: Iterable[int], start_s: float, end_s: float) -> None:
        self._end(given := set(channels), start_s)
        self._open.append(Span(given, start_s, end_s))

    def _end(self, channels: set[int], at_s: float) -> None:
        for span in self._open:
            if ended := span.channels & channels:
                self._ended.append(Span(ended, span.start_s, min(span.end_s, at_s)))
        self._open = [span._replace(channels=left) for span in self._open if (left := span.channels - channels)]


def _from(spans: list[Span], time_s: float) -> list[Span]:
    return [span._replace(start_s=max(span.start_s, time_s)) for span in spans if span.end_s > time_s]
