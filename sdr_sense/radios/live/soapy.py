"""USRPs and other radios, through SoapySDR."""

import ctypes as c
import logging
import math
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from sdr_sense.errors import InputError, RadioFault
from sdr_sense.jit import Samples
from sdr_sense.model.channels import ChannelPlan, Window
from sdr_sense.radios.base import Block, Change
from sdr_sense.radios.live.base import LIVE_TRAITS, OVERDUE_S, TIMEOUT_S, LiveRadio, tx_gain_within
from sdr_sense.radios.live.driver_output import driver_output
from sdr_sense.radios.live.gain import STEP_DB
from sdr_sense.radios.live.read_back import ReadBack
from sdr_sense.radios.live.shared_los import shared_los_hz
from sdr_sense.radios.live.soapy_clock import HardwareClock, keeps_time
from sdr_sense.radios.live.soapy_connection import Connection
from sdr_sense.radios.live.soapy_gain import ReceiverGain
from sdr_sense.radios.live.soapy_library import RX, TX, Device, kwargs, listed, load_library
from sdr_sense.radios.live.soapy_rates import TRANSFER_S, Ranges, nearest_listed_hz, well_filtered_hz
from sdr_sense.radios.live.soapy_receiver import Receiver
from sdr_sense.radios.live.soapy_stream import RxStream
from sdr_sense.radios.live.soapy_timing import Pace, measure_delay_s, measure_pace, rates_agree
from sdr_sense.radios.live.soapy_transmitter import (
    TimedTransmitter,
    Transmitter,
    UntimedTransmitter,
    in_turn,
    turn_down,
)
from sdr_sense.settings.schema import RadioSettings
from sdr_sense.settings.units import format_hz, format_rate

_EASY_RATE_HZ = 8e6  # what USB 2 carries
_DRAIN_S = 2e-3
_FLAT_SHARE = 0.9  # of the analog filter's stated width
_NARROWEST_FILTER, _FILTER_STRETCHES = 0.7, (1.0, 1.5, 2.5)  # in sample rates
_DELAY_MARGIN = 1.2
_LOCK_POLL_S = 2e-4
_TUNING_TRIES = 3  # a tuner that reports no lock may lock the next time
_MOST_LO_ERROR = 0.01  # of the sample rate: so much is shifted in software, which wraps only the unused edge around
_BURST_TRIES = 3  # a stall of the host can spoil a burst, but seldom the next two as well
_FLUSH_SAMPLES = 64  # that the filters after the fine tuning hold
_ANSWERED_S = 1e-3  # a radio that answered so recently is taken to be still there
_log = logging.getLogger(__name__)


class SoapyRadio(LiveRadio):
    """The tones play in one burst around each ``receive``."""

    def __init__(self, arguments: str, settings: RadioSettings) -> None:
        self._connection = Connection(arguments)
        self._arguments, self._quirks = arguments, self._connection.quirks
        self._nominal_share = self._quirks.nominal_share
        self._channel = settings.stream or 0
        self._receiver: Receiver | None = None
        self._transmitter: Transmitter | None = None
        self._tx_rate_hz = self._tx_gain_db = 0.0
        self._paces: dict[float, Pace] = {}
        """What was measured at each rate that the driver stated."""
        self._delay_s = 0.0
        self._los_hz: dict[float, float] = {}
        """For the tunings that share an LO, where it is to lie."""
        self._change_s: float | None = None
        """While several tests share a burst, the time that their tones take to settle."""
        super().__init__(settings)

    @staticmethod
    def describe_libraries() -> str:
        return f"SoapySDR {load_library().SoapySDR_getLibVersion().decode()}, {len(listed('Modules'))} module(s)"

    @property
    def due_s(self) -> float:
        device = self._connection.device
        return math.inf if device is None else device.called_s + OVERDUE_S

    @property
    def _open(self) -> Device:
        if self._connection.device is None:
            raise RadioFault(f"{self._arguments} is not connected")
        return self._connection.device

    def _connect(self) -> None:
        device = self._connection.open()
        rx = RX, self._channel
        self._lo_hz: tuple[float, float] | None = None
        """The shared LO that is in force, as asked for and as taken."""
        if device.call("getNumChannels", RX) <= self._channel:
            raise InputError(f"{self._arguments} has no receive channel {self._channel}")
        if antenna := self.settings.antenna:
            device.call("setAntenna", *rx, antenna.encode())
            if device.text("getAntenna", *rx) != antenna:
                raise InputError(f"{self._arguments} has no antenna {antenna!r}")
        if self._quirks.deaf_antennas and (port := device.text("getAntenna", *rx)) in self._quirks.deaf_antennas:
            raise InputError(f"the port {port} of {self._arguments} hears nothing; set radio.antenna")
        with suppress(RadioFault):  # opening some radios powers their transmitters, whose LO then leaks
            for channel in range(device.call("getNumChannels", TX)):
                turn_down(device, channel)
        self._gain = ReceiverGain(device, self._channel, self._quirks)
        automatic = self._has_gain_mode = False
        with suppress(RadioFault):  # radios without automatic gain may throw at any mention of it
            automatic = device.call("hasGainMode", *rx) and device.call("getGainMode", *rx)
            if device.call("hasGainMode", *rx):
                device.call("setGainMode", *rx, False)
                automatic, self._has_gain_mode = device.call("getGainMode", *rx), True
        if automatic:
            raise RadioFault(f"{self._arguments} will not leave automatic gain, which would hide signals")
        self._has_clock = keeps_time(device)
        self._ask_abilities()

    def _ask_abilities(self) -> None:
        """A driver may throw at any of these questions."""
        device, rx = self._open, (RX, self._channel)
        self._rates_hz: Ranges = []
        self._tunings_hz: Ranges = []
        self._has_lock = self._has_fine_tuning = duplex = False
        full_scale = c.c_double(32768)
        with suppress(RadioFault):
            self._rates_hz = device.ranges("getSampleRateRange", *rx)
        with suppress(RadioFault):
            self._tunings_hz = [(low, high) for low, high in device.ranges("getFrequencyRange", *rx) if high > low]
        with suppress(RadioFault):
            self._has_fine_tuning = "BB" in device.names("listFrequencies", *rx)
        with suppress(RadioFault):
            self._has_lock = "lo_locked" in device.names("listChannelSensors", *rx)
        with suppress(RadioFault):
            duplex = device.call("getNumChannels", TX) > self._channel and device.call("getFullDuplex", *rx)
        with suppress(RadioFault):
            device.text("getNativeStreamFormat", *rx, c.byref(full_scale))
        listed_hz = max((high for _, high in self._rates_hz), default=0.0)
        top_hz = listed_hz or 61.44e6
        self.traits = replace(
            LIVE_TRAITS,
            can_transmit=duplex,
            transmits_in_bursts=True,
            times_tones=self._quirks.times_bursts and self._has_clock,
            changes_unseen=self._connection.is_networked,
            clip_level=1 - 2 / min(max(full_scale.value, 128), 2048) if full_scale.value > 1 else 0.99,
            quantum=1 / full_scale.value if 1 < full_scale.value <= 2048 else 0.0,  # 16 bits are scaled or filtered
            easy_rate_hz=min(0.75 * top_hz, _EASY_RATE_HZ),
            max_rate_hz=0.75 * top_hz if top_hz < _EASY_RATE_HZ else min(top_hz, 25e6),
            top_rate_hz=listed_hz if listed_hz and not self._quirks.divides_clock else math.inf,
        )

    def _disconnect(self) -> None:
        streams = [stream for stream in (self._transmitter, self._receiver) if stream is not None]
        was_sending, self._transmitter, self._receiver = self._transmitter is not None, None, None

        def wind_down() -> None:
            for stream in streams:
                stream.close()

        if not self._connection.close(wind_down) and was_sending:
            self._warn_tx_unknown("the radio does not answer. Its tones end by themselves, but its LO leaks.")

    def _stop_rx(self) -> None:
        receiver, self._receiver = self._receiver, None
        if receiver is not None:
            receiver.close()

    def choose_rate(self, wanted_hz: float, least_hz: float, given_hz: float | None) -> float:
        """Where there is a choice: of the driver's own list, with short transfers, and well filtered."""
        if given_hz is not None:
            rate_hz = super().choose_rate(wanted_hz, least_hz, given_hz)
            if not rates_agree(better_hz := self._well_filtered_hz(rate_hz), rate_hz):
                _log.warning(
                    f"At {format_rate(rate_hz)} this radio bypasses a filter, so signals from beyond the band can make "
                    f"channels look busy. --sample-rate {better_hz:.0f} has no such flaw."
                )
            return rate_hz
        brisk_hz = min(self._transfer_size() / TRANSFER_S, self.traits.max_rate_hz)
        listed_hz = nearest_listed_hz(self._rates_hz, max(wanted_hz, brisk_hz), least_hz)
        return super().choose_rate(min(self._well_filtered_hz(listed_hz), self.traits.top_rate_hz), least_hz, None)

    def _transfer_size(self) -> int:
        self._stop_rx()
        with driver_output():
            stream = self._open.open_stream(RX, self._channel, self._quirks.rx_options)
        try:
            return self._open.transfer_size(stream)
        finally:
            self._open.close_stream(stream)

    def _well_filtered_hz(self, rate_hz: float, transmits: bool = False) -> float:
        if not self._quirks.divides_clock or self._connection.picks_clock:
            return rate_hz
        better_hz = well_filtered_hz(self._open.call("getMasterClockRate"), rate_hz, transmits)
        return better_hz if better_hz <= self.traits.max_rate_hz else rate_hz  # which its link may not carry

    def _apply_rate(self, rate_hz: float) -> float:
        offered_hz = min((max(low, rate_hz) for low, high in self._rates_hz if high >= rate_hz), default=rate_hz)
        try:
            return self._take_rate(rate_hz)
        except (RadioFault, InputError):
            if rate_hz > (top_hz := self.traits.top_rate_hz):
                raise InputError(
                    f"the radio has no sample rate of {format_rate(rate_hz)}; its highest is {format_rate(top_hz)}"
                ) from None
            if offered_hz == rate_hz:
                raise
        return self._take_rate(offered_hz)

    def _take_rate(self, rate_hz: float) -> float:
        self._stop_rx()
        device, rx = self._open, (RX, self._channel)
        device.call("setSampleRate", *rx, rate_hz)
        taken_hz = self.sample_rate_hz = float(device.call("getSampleRate", *rx))
        if not taken_hz > 0:
            raise RadioFault(f"{self._arguments} reports no sample rate")
        with suppress(RadioFault):
            self._choose_filter(taken_hz)
        if not rates_agree(delivered_hz := self._pace().rate_hz, taken_hz):
            raise InputError(
                f"the radio delivers a sample rate of {format_rate(round(delivered_hz, -3))} while its driver reports "
                f"{format_rate(taken_hz)}; give a --sample-rate that the radio has and that its link carries"
            )
        return taken_hz

    def _pace(self) -> Pace:
        """What the stream does at the present rate. The first time, that is measured."""
        rate_hz = self.sample_rate_hz
        if rate_hz not in self._paces:
            with closing(RxStream(self._open, self._channel, rate_hz, self._quirks)) as stream:
                self._paces[rate_hz] = measure_pace(stream, rate_hz, self._fresh_clock())
        return self._paces[rate_hz]

    def _fresh_clock(self) -> HardwareClock | None:
        """A change of the rate can disturb a radio's clock, so each stream ties it to the host's anew."""
        return HardwareClock(self._open) if self._has_clock else None

    def _choose_filter(self, rate_hz: float) -> None:
        """Drivers round down to a filter that they have. Noise through a far narrower one looks like a signal.

        A wider one lets signals from beyond the band alias into it, which can only make channels look busy.
        """
        device, rx = self._open, (RX, self._channel)
        for stretch in _FILTER_STRETCHES:
            device.call("setBandwidth", *rx, stretch * rate_hz)
            width_hz = float(device.call("getBandwidth", *rx)) or math.inf  # 0 if it has none to set
            self._filter_hz = _FLAT_SHARE * width_hz
            if width_hz >= _NARROWEST_FILTER * rate_hz:
                return

    def expect_hops(self, plan: ChannelPlan, windows: Sequence[Window]) -> None:
        """Where a wide analog filter feeds a fixed clock, the digital tuner alone can move between many windows."""
        has_room = self._quirks.divides_clock and not self._connection.picks_clock and self._has_fine_tuning
        if not has_room or self.settings.swap_iq or self._started_receiver().clock is None:
            return
        # A board with a fixed filter echoes whatever width it was given, so only the least in its range is sure.
        filter_hz = min((low for low, _ in self._open.ranges("getBandwidthRange", RX, self._channel)), default=0.0)
        span_hz = min(_FLAT_SHARE * filter_hz, self._open.call("getMasterClockRate") - self.sample_rate_hz)
        shared, offset_hz = shared_los_hz(plan, windows, span_hz), self.settings.offset_hz
        self._los_hz = {center_hz + offset_hz: lo_hz + offset_hz for center_hz, lo_hz in shared.items()}
        self._tune_again()

    def _tune_beside(self, lo_hz: float, center_hz: float) -> None:
        if self._lo_hz is None or self._lo_hz[0] != lo_hz:
            self._lo_hz = None
            self._set_frequency(lo_hz, {"BB": "0"})
            self._lo_hz = lo_hz, float(self._open.call("getFrequency", RX, self._channel))
        else:
            self._lo_has_moved = False
            self._require_an_answer()
        self._open.call("setFrequency", RX, self._channel, center_hz, kwargs({"RF": "IGNORE"}))
        self._spike_hz = self._lo_hz[1] - center_hz

    def _apply_center(self, center_hz: float) -> float:
        device, rx = self._open, (RX, self._channel)
        # Drivers echo a frequency that they could not tune.
        if self._tunings_hz and not any(low <= center_hz <= high for low, high in self._tunings_hz):
            covers = ", ".join(f"{format_hz(low)} to {format_hz(high)}" for low, high in self._tunings_hz)
            raise InputError(f"the radio cannot tune to {format_hz(center_hz)}; it covers {covers}")
        self._lo_error_hz, self._spike_hz, self._lo_has_moved = 0.0, None, True
        self._lo_hz = self._lo_hz if center_hz in self._los_hz else None
        if center_hz in self._los_hz:
            self._tune_beside(self._los_hz[center_hz], center_hz)
        elif self._has_fine_tuning and self._dc:
            # Fine tuning in the radio would move the spike at its LO away from DC, where it cannot be taken out.
            self._set_frequency(center_hz, {"BB": "0"})
            error_hz = float(device.call("getFrequency", *rx)) - center_hz
            self._lo_error_hz = error_hz if abs(error_hz) <= _MOST_LO_ERROR * self.sample_rate_hz else 0.0
            if self._lo_error_hz != error_hz:
                self._set_frequency(center_hz, {})
        else:
            self._set_frequency(center_hz, {})
        if self._asked_gain_db is not None and self._gain.get() != self.gain_db:  # gain tables differ by band
            self.set_gain(self._asked_gain_db)
        return float(device.call("getFrequency", *rx)) - self._lo_error_hz

    def _set_frequency(self, center_hz: float, options: dict[str, str]) -> None:
        """Tune, and wait for the lock."""
        self._require_an_answer()
        for _ in range(_TUNING_TRIES):
            with driver_output() as output:
                self._open.call("setFrequency", RX, self._channel, center_hz, kwargs(options))
            words = self._quirks.unlocked_words
            if (words is None or words not in output.text) and self._locks():
                return
        raise RadioFault(f"the radio's LO does not lock at {format_hz(center_hz)}, so it hears nothing there")

    def _require_an_answer(self) -> None:
        """Before commands that would abort the process if the radio had gone, put a question that only fails."""
        clock = None if self._receiver is None else self._receiver.clock
        if self._quirks.aborts_when_gone and clock is not None and time.monotonic() > clock.read_s + _ANSWERED_S:
            clock.read()

    def _locks(self) -> bool:
        """The last reading is taken after the deadline, so that a stall of the host is no failure."""
        deadline_s, is_last = time.monotonic() + TIMEOUT_S / _TUNING_TRIES, False
        while self._has_lock and not is_last:
            is_last = time.monotonic() > deadline_s
            if self._open.text("readChannelSensor", RX, self._channel, b"lo_locked").lower() in ("true", "1"):
                return True
            time.sleep(_LOCK_POLL_S)
        return not self._has_lock

    def set_again(self) -> None:
        """The port and the transmitter's gain too."""
        super().set_again()
        with suppress(RadioFault):  # a radio with one port may know no name for it
            port = self._open.text("getAntenna", RX, self._channel)
            self._open.call("setAntenna", RX, self._channel, port.encode())
        if self._transmitter is not None:
            self._open.call("setGain", TX, self._channel, self._tx_gain_db)

    def _read_back(self) -> ReadBack:
        device, rx = self._open, (RX, self._channel)
        trouble = "has automatic gain on" if self._has_gain_mode and device.call("getGainMode", *rx) else None
        if self._receiver is not None and self._receiver.clock is not None:
            self._receiver.clock.read()  # unlike the rest, this cannot come from the driver's cache
        center_hz = device.call("getFrequency", *rx) - self._lo_error_hz
        return ReadBack(center_hz, device.call("getSampleRate", *rx), self._gain.get(), trouble)

    def choose_gain(self, given_db: float | None, views: Sequence[Change]) -> None:
        """First find out how long a change takes to show, since all else rests on that."""
        low_db, high_db = self.gain_range_db()
        if high_db - low_db >= 2 * STEP_DB:
            middle_db = min(self._nominal_db(), high_db - STEP_DB)
            delay_s = measure_delay_s(
                self._started_receiver(), self.set_gain, (middle_db - STEP_DB, middle_db + STEP_DB)
            )
            if delay_s > self.settle_s:
                self._delay_s += _DELAY_MARGIN * delay_s
                self._stop_rx()
        super().choose_gain(given_db, views)

    def gain_range_db(self) -> tuple[float, float]:
        return self._gain.range_db()

    def _apply_gain(self, gain_db: float) -> float:
        self._require_an_answer()
        self._gain.set(gain_db)
        return self._gain.get()

    def _apply_tx(self, center_hz: float, rate_hz: float, gain_db: float | None) -> float:
        if self._transmitter is not None:
            raise RadioFault("the radio does not answer, so its transmitter cannot be set up anew")
        self._stop_rx()
        device, tx, rx = self._open, (TX, self._channel), (RX, self._channel)
        if self._quirks.tx_antenna and device.text("getAntenna", *rx) == self._quirks.tx_antenna:
            raise InputError(
                f"this radio cannot listen on {self._quirks.tx_antenna} while it transmits; set radio.antenna"
            )
        limits = device.call("getGainRange", *tx)
        self._tx_gain_db = tx_gain_within(gain_db, limits.minimum, limits.maximum)
        for stretch in (1.0, 1.25, 1.6, 2.0):  # a rate that is coerced downward would lose the outer tones
            device.call("setSampleRate", *tx, self._well_filtered_hz(rate_hz * stretch, transmits=True))
            self._tx_rate_hz = float(device.call("getSampleRate", *tx))
            if self._tx_rate_hz >= rate_hz * 0.95:
                break
        if (moved_hz := float(device.call("getSampleRate", *rx))) != self.sample_rate_hz:  # they share a clock
            device.call("setSampleRate", *rx, moved_hz)  # or the driver's timestamps would keep the old rate
            self.sample_rate_hz = moved_hz
        with suppress(RadioFault):
            device.call("setBandwidth", *tx, self._tx_rate_hz)
        self._apply_tx_center(center_hz)
        return self._tx_rate_hz

    def _apply_tx_center(self, center_hz: float) -> None:
        device, tx = self._open, (TX, self._channel)
        device.call("setFrequency", *tx, center_hz, None)
        if abs(device.call("getFrequency", *tx) - center_hz) > 1e-4 * self._tx_rate_hz + 10:
            raise InputError(f"the radio cannot tune its TX to {format_hz(center_hz)}; check analog.if_hz")

    def transmit(self, waveform: Samples, label: str = "") -> None:
        if self._asked_tx is None:
            raise InputError("the transmitter has not been set up")
        if self._transmitter is None:
            is_timed = self._quirks.times_bursts and self._started_receiver().clock is not None
            kind = TimedTransmitter if is_timed else UntimedTransmitter
            self._transmitter = kind(self._open, self._channel, self._tx_rate_hz, self._quirks)
            self._open.call("setGain", TX, self._channel, self._tx_gain_db)
        self._transmitter.load(np.clip(waveform.view(np.float32), -1, 1).view(np.complex64))

    def receive_each(self, waveforms: Sequence[Samples], count: int, change_s: float, not_before_s: float) -> Block:
        """One timed burst, which the receiver's timestamps cut apart."""
        change = round(change_s * self.sample_rate_hz)
        self.transmit(in_turn(waveforms, (change + count) * self._tx_rate_hz / self.sample_rate_hz))
        self._change_s = change / self.sample_rate_hz
        try:
            block = self._snapshot(len(waveforms) * (change + count) - change, not_before_s)
        finally:
            self._change_s = None
        rows = np.concatenate([np.zeros(change, np.complex64), block.samples]).reshape(len(waveforms), -1)
        return Block(rows[:, change:].ravel(), block.start_s, block.flags)

    def stop_tx(self) -> None:
        """A radio that has gone plays what is left of a burst, and no more."""
        if self._transmitter is not None and self._connection.takes_commands():
            transmitter, self._transmitter = self._transmitter, None
            transmitter.close()

    def idle(self, duration_s: float) -> None:
        """Keep the stream flowing, since some radios take long to recover from an overflow."""
        if self._receiver is not None:
            self._receiver.drain()
        time.sleep(min(duration_s, _DRAIN_S))

    def _started_receiver(self) -> Receiver:
        if self._receiver is None:
            habits = self._pace().habits._replace(delay_s=self._delay_s)
            if self._quirks.keeps_old_packets and not habits.stamps_date:
                del self._paces[self.sample_rate_hz]  # so that a reconnection measures anew
                raise RadioFault("the radio's timestamps do not follow its clock, so its samples' age cannot be known")
            stream = RxStream(self._open, self._channel, self.sample_rate_hz, self._quirks)
            self._receiver = Receiver(stream, self.sample_rate_hz, habits, None)  # so that a fault now closes it
            if habits.stamps_date:
                self._receiver = Receiver(stream, self.sample_rate_hz, habits, self._fresh_clock())
        return self._receiver

    def _why_no_stream(self) -> str | None:
        return None

    def _start_stream(self) -> float:
        receiver = self._started_receiver()
        receiver.catch_up()
        receiver.skip_to(self._settled_s)
        return receiver.position_s

    def _read_stream(self, count: int) -> Samples | None:
        samples = self._started_receiver().read_on(count)
        self.counters["stream_gaps"] += samples is None
        return samples

    def _capture(self, count: int, not_before_s: float) -> Block:
        for _ in range(_BURST_TRIES):
            block = self._capture_once(count, max(not_before_s, self._settled_s))
            has_time = self.clock.now_s() < self.clock.end_s - self.clock.interval_s / 2  # for the other tests
            if "underflow" not in block.flags or not has_time:
                break
        return block

    def _capture_once(self, count: int, not_before_s: float) -> Block:
        receiver, transmitter, flags = self._started_receiver(), self._transmitter, []
        receiver.catch_up()
        if receiver.clock is not None:  # whatever was ordered before its reading is in force after it
            not_before_s = max(not_before_s, receiver.clock.read_s + _FLUSH_SAMPLES / self.sample_rate_hz)
        if transmitter is None:
            samples, start_s, has_gap = receiver.read(count, not_before_s)
        else:
            dwell_s = count / self.sample_rate_hz
            settle_s = self.settle_s + self.tone_delay_s if self._change_s is None else self._change_s
            test_s = transmitter.begin(receiver, not_before_s, settle_s, dwell_s)
            overflows = receiver.overflows
            samples, start_s, has_gap = receiver.read(count, test_s, transmitter.top_up)
            # Samples that were lost before the test push it past its tones, and only their stamps would show that.
            has_gap |= receiver.clock is None and receiver.overflows > overflows
            has_gap |= self._change_s is not None and start_s > test_s + self._change_s / 4  # tests would be mixed up
            flags += [] if transmitter.end(start_s + dwell_s) else ["underflow"]
        flags += ["overflow"] if has_gap else []
        self.counters["overflow_outside_tests"] += max(0, receiver.overflows - has_gap)
        receiver.overflows = 0
        return Block(samples, start_s, tuple(flags))
