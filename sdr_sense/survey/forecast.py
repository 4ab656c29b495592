"""The harm and the offered time that some settings would give on the air that a survey heard.

Harm is the share of busy channel-time that is granted. Offered time is the share of quiet channel-time that is,
apart from the first 50 ms after a signal.
"""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from sdr_sense.engine.loop import Engine
from sdr_sense.radios.opening import Source
from sdr_sense.settings.units import from_db
from sdr_sense.stream.messages import Decision, Message
from sdr_sense.stream.spans import Spans
from sdr_sense.survey.traffic import Traffic

_GRACE_S = 0.05


class Choice(NamedTuple):
    """The settings that a survey recommends."""

    interval_s: float
    min_snr_db: float
    watch: bool


class Forecast(NamedTuple):
    """Each is NaN if there was no such time."""

    harm: float
    """To the users who reach the least SNR."""
    harm_to_all: float
    offered: float


def by_replay(source: Source, traffic: Sequence[Traffic], starts_s: Sequence[float]) -> Forecast:
    """Run the sensor on the samples, and score it against the bursts in the stretches that begin at these times."""
    with quietly(), Engine(source) as engine:
        grants, end_s = _grants(engine.messages(), len(traffic))
    granted_time, all_time = np.zeros(3), np.zeros(3)
    min_snr = from_db(source.settings.sensing.min_snr_db)
    for channel, spans_s in zip(traffic, grants, strict=True):
        for snr, start_s in zip(channel.users, starts_s, strict=True):
            times_s = start_s + (np.arange(len(snr)) + 1) * channel.tick_s  # a segment's middle
            granted = np.searchsorted(spans_s, times_s) % 2 == 1
            last_busy_s = np.maximum.accumulate(np.where(snr > 0, times_s, -np.inf))
            is_quiet = (snr == 0) & (times_s > last_busy_s + _GRACE_S)
            kinds = [kind & (times_s < end_s) for kind in (snr >= min_snr, snr > 0, is_quiet)]
            granted_time += [np.count_nonzero(kind & granted) for kind in kinds]
            all_time += [np.count_nonzero(kind) for kind in kinds]
    return _shares(granted_time.tolist(), all_time.tolist())


def by_model(traffic: Iterable[Traffic], choice: Choice, usable_share: float) -> Forecast:
    """For a sensor that tests each channel once an interval, and grants the usable share T of it. Holds are left out.

    A channel that is busy a share p of the time, and changes n times a second, forgets its state at the rate
    r = n / (2 p (1 - p)). After a quiet test it is busy, on average over T, with the chance

        p (1 - (1 - exp(-r T)) / (r T)).

    Bursts that are weaker than the least SNR count as granted.
    """
    granted_time, all_time = np.zeros(3), np.zeros(3)
    for channel in traffic:
        busy = channel.occupancy()
        heard = channel.occupancy(from_db(choice.min_snr_db))
        changes_hz = channel.changes() / channel.heard_s if channel.heard_s else 0.0
        decay = usable_share * choice.interval_s * changes_hz / (2 * busy * (1 - busy)) if changes_hz else 0.0
        forgotten = 1 + math.expm1(-decay) / decay if decay else 0.0
        to_heard = (1 - heard) * heard * forgotten
        to_all = to_heard + (busy - heard) * (1 - heard * forgotten)
        granted_time += usable_share * np.array([to_heard, to_all, 1 - heard - to_all])
        all_time += heard, busy, 1 - busy
    return _shares(granted_time.tolist(), all_time.tolist())


@contextmanager
def quietly() -> Iterator[None]:
    """A trial would say again what the survey's own start has said."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def _grants(messages: Iterable[Message], channels: int) -> tuple[list[list[float]], float]:
    """For each channel the starts and ends of its grants, in turn; and the end of the run."""
    spans, end_s = Spans(), 0.0
    for message in messages:
        spans.take(message)
        end_s = message.end_s if isinstance(message, Decision) else end_s
    grants: list[list[float]] = [[] for _ in range(channels)]
    for span in sorted(spans.pop_before(end_s), key=lambda span: span.start_s):
        for channel in span.channels:
            grants[channel] += span.start_s, span.end_s
    return grants, end_s


def _shares(granted: list[float], whole: list[float]) -> Forecast:
    return Forecast(*(part / total if total > 1e-9 else math.nan for part, total in zip(granted, whole, strict=True)))
