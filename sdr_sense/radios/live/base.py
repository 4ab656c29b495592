"""What physical radios share: settling, and coming back from a fault with every setting reapplied."""

import logging
import math
import time
from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sdr_sense.dsp.dc import DcBlocker, Shifter, count_zeros, without_tone
from sdr_sense.errors import InputError, RadioFault
from sdr_sense.jit import Samples
from sdr_sense.model.costs import Costs
from sdr_sense.model.notes import Notes
from sdr_sense.radios.base import HISTORY, Block, Change, Radio, Traits, whole
from sdr_sense.radios.live.gain import NOMINAL_SHARE, GainControl
from sdr_sense.radios.live.identity import identity_of
from sdr_sense.radios.live.probing import time_tests
from sdr_sense.radios.live.read_back import ReadBack
from sdr_sense.radios.live.tape import Tape
from sdr_sense.radios.watchdog import Watchdog
from sdr_sense.settings.schema import RadioSettings
from sdr_sense.settings.units import format_hz, format_rate

TIMEOUT_S = 0.4
"""A radio that is silent for this long has failed."""
OVERDUE_S = 1.0
"""A call that has not returned after this long is reported as a fault, though it may yet succeed."""
LIVE_TRAITS = Traits(
    has_connector=True,
    direct_conversion=True,
    unbroken=False,
    lowest_hz=0.0,
    advice_when_late="try a longer --interval or a narrower band",
)
_TX_BACKOFF_DB = 20.0  # the default TX gain lies this far below the maximum
_FIRST_BACKOFF_S, _LONGEST_BACKOFF_S = 0.1, 2.0
_IN_TRANSIT_S = 0.01  # samples that are dated earlier than this have usually arrived
_DC_MEMORY_S = 0.5  # so that only a carrier within a hertz of the tuning is lost
_MOST_ZEROS = 0.25  # a block with more has a hole, which must stay visible
_VERIFY_S = 0.025  # how often a stream's settings are read back
_log = logging.getLogger(__name__)


def tx_gain_within(gain_db: float | None, least_db: float, most_db: float) -> float:
    """The gain asked for, or the default. One out of range is refused: clamping could mean full power."""
    if gain_db is None:
        return max(least_db, most_db - _TX_BACKOFF_DB)
    if not least_db <= gain_db <= most_db:
        raise InputError(
            f"this radio's TX gain goes from {least_db:g} to {most_db:g} dB, so tx_gain_db cannot be {gain_db:g}; "
            f"without that setting it is {_TX_BACKOFF_DB:g} dB under the most"
        )
    return gain_db


class LiveRadio(Radio):
    """Remembers what was asked of it. Any call may raise RadioFault, after which only ``reconnect`` helps.

    Its public side speaks of the air. A subclass sees the radio's own frequencies, behind any converter.
    """

    _nominal_share = NOMINAL_SHARE

    def __init__(self, settings: RadioSettings) -> None:
        super().__init__()
        self.settings = settings
        self.identity = identity_of(settings)
        self.antenna = settings.antenna or "default"
        self.settle_s = settings.settle_s
        self.tone_delay_s = 0.0
        """How long new tones were measured to lag behind ``settle_s``."""
        self.sample_rate_hz = self.center_hz = math.nan
        self._settled_s = 0.0
        self._asked_rate_hz: float | None = None
        self._asked_center_hz: float | None = None
        self._asked_gain_db: float | None = None
        self._asked_tx: tuple[float, float, float | None] | None = None
        self._backoff_s = _FIRST_BACKOFF_S
        self._watchdog: Watchdog | None = None
        self._tape: Tape | None = None
        self._on_loss: Callable[[], None] = lambda: None
        self._filter_hz = math.inf
        self._verified_s = 0.0
        self._dc: dict[float, DcBlocker] = {}
        self._lo_error_hz = 0.0
        """How far the LO lies above the tuning, if the radio leaves that for software to shift."""
        self._shifter = Shifter()
        count_zeros(np.zeros(1, np.complex64))  # compile now
        self._spike_hz: float | None = None
        """Where the LO lies from the tuning, if it serves several tunings."""
        self._lo_has_moved = True
        """At the latest tuning."""
        try:
            self._connect()
        except BaseException:
            self._disconnect()
            raise

    @property
    @abstractmethod
    def due_s(self) -> float:
        """When the call to the radio that is under way should have returned, or infinity. Any thread may ask."""

    @abstractmethod
    def gain_range_db(self) -> tuple[float, float]:
        """The receiver's least and greatest gain at the present tuning."""

    @abstractmethod
    def _connect(self) -> None:
        """Open the radio, switch automatic gain off, and set ``traits``."""

    @abstractmethod
    def _disconnect(self) -> None:
        """Switch TX off if the radio still listens, and let go of it. Never raises."""

    @abstractmethod
    def _apply_rate(self, rate_hz: float) -> float: ...

    @abstractmethod
    def _apply_center(self, center_hz: float) -> float: ...

    @abstractmethod
    def _apply_gain(self, gain_db: float) -> float:
        """As near as the range allows."""

    @abstractmethod
    def _apply_tx(self, center_hz: float, rate_hz: float, gain_db: float | None) -> float: ...

    @abstractmethod
    def _apply_tx_center(self, center_hz: float) -> None: ...

    @abstractmethod
    def _capture(self, count: int, not_before_s: float) -> Block:
        """``receive``, with times by ``time.monotonic()``."""

    @abstractmethod
    def _read_back(self) -> ReadBack:
        """Ask the radio, never a cache of ours."""

    @abstractmethod
    def _why_no_stream(self) -> str | None:
        """Why it cannot deliver every sample at the present rate."""

    @abstractmethod
    def _start_stream(self) -> float:
        """Returns the ``time.monotonic()`` before which the stream's first sample was not captured."""

    @abstractmethod
    def _read_stream(self, count: int) -> Samples | None:
        """The next samples, about as many as asked for. None if some were lost."""

    def _stop_stream(self) -> None:
        """Free what the stream holds. Never raises."""

    @abstractmethod
    def idle(self, duration_s: float) -> None:
        """Let at most this much time pass, and notice if the radio has gone."""

    @property
    def flat_hz(self) -> float:
        return min(super().flat_hz, self._filter_hz)

    def remove_dc(self, center_hz: float) -> None:
        is_first = not self._dc
        self._dc[center_hz] = DcBlocker(_DC_MEMORY_S * self.sample_rate_hz)
        if is_first:  # the spike must lie at DC from now on, which may take another way of tuning
            self._tune_again()

    def set_sample_rate(self, rate_hz: float) -> float:
        self.sample_rate_hz, self._asked_rate_hz = self._apply_rate(rate_hz), rate_hz
        self._unsettle()
        return self.sample_rate_hz

    def tune(self, center_hz: float) -> float:
        if center_hz != self._asked_center_hz:
            self._asked_center_hz = None  # a tuning that fails may have moved the radio all the same
            self.center_hz, self._asked_center_hz = self._tune_through_converter(center_hz), center_hz
            if self._lo_has_moved:
                self._unsettle()
        return self.center_hz

    def _tune_through_converter(self, center_hz: float) -> float:
        offset_hz = self.settings.offset_hz
        try:
            return self._apply_center(center_hz + offset_hz) - offset_hz
        except InputError as error:
            if not offset_hz:
                raise
            raise InputError(f"{error}. With radio.offset_hz, that is {format_hz(center_hz)} on the air") from None

    def _tune_again(self) -> None:
        center_hz, self._asked_center_hz = self._asked_center_hz, None
        try:
            if center_hz is not None:
                self.tune(center_hz)
        finally:
            self._asked_center_hz = center_hz  # so that a reconnection returns there

    def set_gain(self, gain_db: float) -> float:
        before_db = self.gain_db
        self.gain_db, self._asked_gain_db = self._apply_gain(gain_db), gain_db
        for center_hz in self._dc if self.gain_db != before_db else ():  # the spike changes with the gain
            self.remove_dc(center_hz)
        self._unsettle()
        return self.gain_db

    def choose_rate(self, wanted_hz: float, least_hz: float, given_hz: float | None) -> float:
        rate_hz = self.set_sample_rate(given_hz or wanted_hz)
        for stretch in () if given_hz else (1.25, 1.6, 2.0):  # a driver may round down to a rate that it has
            if rate_hz < min(least_hz, self.traits.top_rate_hz) * (1 - 1e-6):
                rate_hz = self.set_sample_rate(min(wanted_hz * stretch, self.traits.top_rate_hz))
        asked_hz = given_hz or min(least_hz, self.traits.top_rate_hz)
        if rate_hz < 0.75 * asked_hz or (given_hz and rate_hz > 1.33 * given_hz):
            raise InputError(
                f"the radio runs at a sample rate of {format_rate(rate_hz)} when asked for {format_rate(asked_hz)}"
            )
        return rate_hz

    def choose_gain(self, given_db: float | None, views: Sequence[Change]) -> None:
        control = GainControl(self, self.gain_range_db(), views)
        if given_db is None:
            control.search(self._nominal_db())
        else:
            control.check(given_db)

    def nominal_gain_db(self, center_hz: float) -> float:
        self.tune(center_hz)
        return self._nominal_db()

    def _nominal_db(self) -> float:
        low_db, high_db = self.gain_range_db()
        return low_db + self._nominal_share * (high_db - low_db)

    def costs(self, changes: Sequence[Change]) -> Costs:
        return time_tests(self, changes)

    def receive(self, count: int, not_before_s: float) -> Block:
        if self._tape is None:
            return self._snapshot(count, not_before_s)
        block = self.follow(count, round(not_before_s * self.sample_rate_hz))
        self._verify()
        return whole(block, count)

    def look(self, count: int, time_s: float = 0.0) -> Block:
        self.clock.check_stop()
        self._interrupt_stream()
        return self._snapshot(count, self.clock.now_s())

    def _snapshot(self, count: int, not_before_s: float) -> Block:
        block = self._capture(count, self.clock.zero_s + not_before_s)
        self._verify()
        return Block(self._as_on_air(block.samples), block.start_s - self.clock.zero_s, block.flags)

    def _verify(self) -> None:
        """Samples count only if the settings are still ours after them."""
        found, self._verified_s = self._read_back(), time.monotonic()
        center_hz = None if self._asked_center_hz is None else self.center_hz + self.settings.offset_hz
        gain_db = None if self._asked_gain_db is None else self.gain_db
        if change := found.change_from(center_hz, self.sample_rate_hz, gain_db):
            raise RadioFault(f"the radio {change}; another program may be using it")

    def _as_on_air(self, samples: Samples) -> Samples:
        """Without what the receiver has done to them: its spike, its LO's error, and a mirror image."""
        samples = self._shifter.shift(self._without_dc(samples), self._lo_error_hz / self.sample_rate_hz)
        return np.conj(samples) if self.settings.swap_iq else samples

    def _without_dc(self, samples: Samples) -> Samples:
        is_in_view = self._spike_hz is not None and abs(self._spike_hz) < self.sample_rate_hz / 2
        if not (is_in_view or (self._spike_hz is None and self._asked_center_hz in self._dc)):
            return samples
        if count_zeros(samples) >= _MOST_ZEROS * len(samples):
            return samples
        if self._spike_hz is not None:
            return without_tone(samples, self._spike_hz / self.sample_rate_hz)
        return self._dc[self._asked_center_hz or 0.0].clean(samples)

    def _read_for_tape(self, count: int) -> Samples | None:
        if time.monotonic() > self._verified_s + _VERIFY_S:
            self._verify()
        samples = self._read_stream(count)
        return samples if samples is None or not len(samples) else self._as_on_air(samples)

    def _end_stream(self) -> None:
        self._on_loss()  # first, since stopping and starting can take long
        self._stop_stream()

    def keep_streaming(self) -> str | None:
        if (reason := self._why_no_stream()) is None:
            self._tape = Tape(
                self.sample_rate_hz, self.clock, self._start_stream, self._read_for_tape, self._end_stream
            )
            self.traits = replace(self.traits, unbroken=True)
        return reason

    def delivered_s(self) -> float:
        assert self._tape is not None
        return max(self._tape.end_s, self.clock.now_s() - _IN_TRANSIT_S)

    @property
    def date_error_s(self) -> float:
        return 0.0 if self._tape is None else self._tape.date_error_s

    def follow(self, count: int, first: int) -> Block:
        assert self._tape is not None
        if self.fault is None:
            self._tape.fill(first + 1)
            self._tape.fill(self._tape.first_held(first) + count)
        start, samples = self._tape.run_from(first, count)
        return Block(samples, start / self.sample_rate_hz)

    def _interrupt_stream(self) -> None:
        if self._tape is not None:
            self._tape.stop()

    def allow_for_tone_delay(self, measure_s: Callable[[], float]) -> None:
        self.tone_delay_s = measure_s()

    def start(self, alarm: Callable[[str], None], on_loss: Callable[[], None]) -> None:
        def report_hang() -> None:
            if self.fault is None:
                alarm("the radio does not answer")

        self._watchdog = Watchdog(lambda: self.due_s, report_hang)
        self._on_loss = on_loss
        super().start(alarm, on_loss)

    def next_interval(self, seq: int) -> int:
        """The past is gone, so intervals that are half over are skipped."""
        return 0 if seq < 0 else max(seq + 1, round(self.clock.now_s() / self.clock.interval_s))

    def begin(self, seq: int) -> None:
        if self._tape is not None:
            self._tape.forget_before(round((seq - 1) * self.clock.interval_s * self.sample_rate_hz) - HISTORY)
            self._tape.renew()
        self.clock.begin(seq)
        self.wait_until(seq * self.clock.interval_s)

    def wait_until(self, time_s: float) -> None:
        self.clock.wait_until(time_s, self.idle if self.fault is None and self._tape is None else time.sleep)

    def finish(self, seq: int, flags: Collection[str], notes: Notes) -> None:
        if "fault" not in flags:
            self._backoff_s = _FIRST_BACKOFF_S

    def doubts(self, seq: int) -> set[str]:
        return set() if self.fault is None else {"fault"}

    def overdue_s(self) -> float:
        return max(0.0, time.monotonic() - self.due_s)

    def fail(self, fault: RadioFault) -> None:
        _log.warning(f"{fault}. Reconnecting.")
        self.fault = fault
        self._interrupt_stream()

    def recover(self) -> None:
        """Reconnect after a wait that doubles. The wait also lets the fault out, since closing a radio can crash."""
        self.wait_until(self.clock.now_s() + self._backoff_s)
        self._backoff_s = min(2 * self._backoff_s, _LONGEST_BACKOFF_S)
        try:
            self.reconnect()
        except (RadioFault, InputError) as fault:
            self.fault = RadioFault(str(fault))
            self._disconnect()
        else:
            _log.info("The radio is back.")
            self.fault = None
            self.counters["reconnects"] += 1

    def prepare_tx(self, center_hz: float, rate_hz: float, gain_db: float | None) -> float:
        if not self.traits.can_transmit:
            raise InputError("this radio cannot transmit while it receives")
        if self.settings.offset_hz:
            raise InputError("radio.offset_hz does not say where a converter would put TX, so it is for receiving only")
        self.stop_tx()
        taken_hz = self._apply_tx(center_hz, rate_hz, gain_db)
        self._asked_tx = center_hz, rate_hz, gain_db
        self._unsettle()
        return taken_hz

    def tune_tx(self, center_hz: float) -> None:
        """A reconnection returns to the tuning of ``prepare_tx``."""
        self._apply_tx_center(center_hz)
        self._unsettle(self.tone_delay_s)

    def set_again(self) -> None:
        """A driver may skip a setting that it takes to be in force, so the gain and the tuning first move away."""
        low_db, high_db = self.gain_range_db()
        self._apply_gain(max(low_db, self.gain_db - 1) if self.gain_db > low_db else min(high_db, low_db + 1))
        self._apply_gain(self.gain_db)
        with suppress(InputError):  # at the top of its range
            self._apply_center(self.center_hz + self.settings.offset_hz + self.sample_rate_hz)
        self._tune_again()
        if self._asked_tx is not None:
            self.tune_tx(self._asked_tx[0])

    def reconnect(self) -> None:
        """Open the radio anew and reapply every setting. The transmitter stays off until the next ``transmit``."""
        rate_hz, center_hz = self.sample_rate_hz, self._asked_center_hz
        self._disconnect()
        self._connect()
        self.traits = replace(self.traits, unbroken=self._tape is not None)
        for tuning_hz in self._dc:
            self.remove_dc(tuning_hz)
        try:
            if self._asked_rate_hz is not None:
                self.set_sample_rate(self._asked_rate_hz)
            self._tune_again()
            if self._asked_gain_db is not None:
                self.set_gain(self._asked_gain_db)
            if self._asked_tx is not None:
                self.prepare_tx(*self._asked_tx)
            if abs(self.sample_rate_hz - rate_hz) > 1e-6 * rate_hz:
                raise RadioFault(f"the radio came back at {self.sample_rate_hz:g} S/s instead of {rate_hz:g}")
        finally:
            self.sample_rate_hz, self._asked_center_hz = rate_hz, center_hz

    def close(self) -> None:
        self._interrupt_stream()
        self._disconnect()
        if self._watchdog is not None:
            self._watchdog.close()

    def _unsettle(self, extra_s: float = 0.0) -> None:
        self._interrupt_stream()
        self._settled_s = max(self._settled_s, time.monotonic() + self.settle_s + extra_s)

    def _warn_tx_unknown(self, error: Exception | str) -> None:
        if self._asked_tx is not None:
            _log.warning(f"The transmitter could not be switched off and may still be on: {error}")
