"""USRPs and other radios, through SoapySDR."""

import ctypes as c
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sdr_sense.errors import InputError, RadioFault
from sdr_sense.jit import Samples
from sdr_sense.radios.base import Block, Change
from sdr_sense.radios.live.base import LIVE_TRAITS, OVERDUE_S, TIMEOUT_S, TX_BACKOFF_DB, LiveRadio
from sdr_sense.radios.live.gain import STEP_DB, nominal_db
from sdr_sense.radios.live.read_back import ReadBack
from sdr_sense.radios.live.soapy_gain import ReceiverGain
from sdr_sense.radios.live.soapy_library import RX, TX, Device, listed, load_library
from sdr_sense.radios.live.soapy_quirks import QUIRKS, Quirks
from sdr_sense.radios.live.soapy_streams import Habits, Receiver, Transmitter
from sdr_sense.radios.live.soapy_timing import Pace, measure_delay_s, measure_pace, rates_agree
from sdr_sense.settings.schema import RadioSettings
from sdr_sense.settings.units import format_hz

_EASY_RATE_HZ = 8e6  # what USB 2 carries
_DRAIN_S = 2e-3
_FLAT_SHARE = 0.9  # of the analog filter's stated width
_NARROWEST_FILTER, _FILTER_STRETCHES = 0.7, (1.0, 1.5, 2.5)  # in sample rates
_DELAY_MARGIN = 1.2


def keys_of(arguments: str) -> dict[str, str]:
    """SoapySDR's ``key=value,...``."""
    pairs = (item.partition("=") for item in arguments.split(",") if item.strip())
    return {key.strip(): value.strip() for key, _, value in pairs}


class SoapyRadio(LiveRadio):
    """The tones play in one burst around each ``receive``."""

    def __init__(self, arguments: str, settings: RadioSettings) -> None:
        keys = keys_of(arguments)
        self._driver = keys.get("driver", "")
        if not self._driver:
            raise InputError("a SoapySDR radio needs its driver, as in soapy:driver=uhd,serial=31A0B2C")
        self._quirks = QUIRKS.get(self._driver, Quirks())
        naming = self._quirks.address_keys
        if naming and not any(map(keys.get, naming)):
            raise InputError(
                f"driver={self._driver} needs {'= or '.join(naming)}=, since radios are never searched for"
            )
        self._arguments = arguments
        self._channel = settings.stream or 0
        self._device: Device | None = None
        self._receiver: Receiver | None = None
        self._transmitter: Transmitter | None = None
        self._tx_rate_hz = self._tx_gain_db = 0.0
        self._paces: dict[float, Pace] = {}
        """What was measured at each rate that the driver stated."""
        self._habits = Habits()
        super().__init__(settings)

    @staticmethod
    def describe_libraries() -> str:
        return f"SoapySDR {load_library().SoapySDR_getLibVersion().decode()}, {len(listed('Modules'))} module(s)"

    @property
    def due_s(self) -> float:
        device = self._device
        return math.inf if device is None else device.called_s + OVERDUE_S

    @property
    def _open(self) -> Device:
        if self._device is None:
            raise RadioFault(f"{self._arguments} is not connected")
        return self._device

    def _connect(self) -> None:
        device = self._device = Device(self._arguments, self._driver)
        rx = RX, self._channel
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
                self._turn_tx_down(channel)
        self._gain = ReceiverGain(device, self._channel)
        automatic = self._has_gain_mode = False
        with suppress(RadioFault):  # radios without automatic gain may throw at any mention of it
            automatic = device.call("hasGainMode", *rx) and device.call("getGainMode", *rx)
            if device.call("hasGainMode", *rx):
                device.call("setGainMode", *rx, False)
                automatic, self._has_gain_mode = device.call("getGainMode", *rx), True
        if automatic:
            raise RadioFault(f"{self._arguments} will not leave automatic gain, which would hide signals")
        self._rates_hz: list[tuple[float, float]] = []
        self._tunings_hz: list[tuple[float, float]] = []
        self._has_lock = duplex = False
        full_scale = c.c_double(32768)
        with suppress(RadioFault):
            self._rates_hz = device.ranges("getSampleRateRange", *rx)
        with suppress(RadioFault):
            self._tunings_hz = [(low, high) for low, high in device.ranges("getFrequencyRange", *rx) if high > low]
        with suppress(RadioFault):
            self._has_lock = "lo_locked" in device.names("listChannelSensors", *rx)
        with suppress(RadioFault):
            duplex = device.call("getNumChannels", TX) > self._channel and device.call("getFullDuplex", *rx)
        with suppress(RadioFault):
            device.text("getNativeStreamFormat", *rx, c.byref(full_scale))
        top_hz = max((high for _, high in self._rates_hz), default=0.0) or 61.44e6
        self.traits = replace(
            LIVE_TRAITS,
            can_transmit=duplex,
            transmits_in_bursts=True,
            clip_level=1 - 2 / min(max(full_scale.value, 128), 2048) if full_scale.value > 1 else 0.99,
            quantum=1 / full_scale.value if 1 < full_scale.value <= 2048 else 0.0,  # 16 bits are scaled or filtered
            easy_rate_hz=min(0.75 * top_hz, _EASY_RATE_HZ),
            max_rate_hz=0.75 * top_hz if top_hz < _EASY_RATE_HZ else min(top_hz, 25e6),
        )

    def _disconnect(self) -> None:
        self.stop_tx()
        self._stop_rx()
        device, self._device = self._device, None
        if device is not None:
            with suppress(RadioFault):
                device.call("unmake")

    def _stop_rx(self) -> None:
        receiver, self._receiver = self._receiver, None
        if receiver is not None:
            receiver.close()

    def choose_rate(self, wanted_hz: float, least_hz: float, given_hz: float | None) -> float:
        """Of a driver's own list, where there is a choice."""
        enough_hz = [min(max(low, wanted_hz), high) for low, high in self._rates_hz if high >= least_hz]
        listed_hz = min(enough_hz, key=lambda rate_hz: abs(math.log(rate_hz / wanted_hz)), default=wanted_hz)
        return super().choose_rate(listed_hz, least_hz, given_hz)

    def _apply_rate(self, rate_hz: float) -> float:
        offered_hz = min((max(low, rate_hz) for low, high in self._rates_hz if high >= rate_hz), default=rate_hz)
        try:
            return self._take_rate(rate_hz)
        except (RadioFault, InputError):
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
        if taken_hz not in self._paces:
            self._paces[taken_hz] = measure_pace(self._started_receiver(), taken_hz)
            self._habits = self._habits._replace(blocks=not self._started_receiver().runs_empty())
            self._stop_rx()
        pace = self._paces[taken_hz]
        if not rates_agree(pace.rate_hz, taken_hz):
            raise InputError(
                f"the radio delivers a sample rate of {format_hz(round(pace.rate_hz, -3))} while its driver reports "
                f"{format_hz(taken_hz)}; give a --sample-rate that the radio has and that its link carries"
            )
        self._habits = self._habits._replace(clump_s=pace.clump_s)
        return taken_hz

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

    def _apply_center(self, center_hz: float) -> float:
        device, rx = self._open, (RX, self._channel)
        # Drivers echo a frequency that they could not tune.
        if self._tunings_hz and not any(low <= center_hz <= high for low, high in self._tunings_hz):
            covers = ", ".join(f"{format_hz(low)} to {format_hz(high)}" for low, high in self._tunings_hz)
            raise InputError(f"the radio cannot tune to {format_hz(center_hz)}; it covers {covers}")
        device.call("setFrequency", *rx, center_hz, None)
        deadline_s = time.monotonic() + TIMEOUT_S
        while self._has_lock and device.text("readChannelSensor", *rx, b"lo_locked").lower() not in ("true", "1"):
            if time.monotonic() > deadline_s:
                raise RadioFault(f"the radio's LO does not lock at {format_hz(center_hz)}")
            time.sleep(2e-4)
        if self._asked_gain_db is not None and self._gain.get() != self.gain_db:  # gain tables differ by band
            self.set_gain(self._asked_gain_db)
        return float(device.call("getFrequency", *rx))

    def _read_back(self) -> ReadBack:
        device, rx = self._open, (RX, self._channel)
        trouble = "has automatic gain on" if self._has_gain_mode and device.call("getGainMode", *rx) else None
        return ReadBack(device.call("getFrequency", *rx), device.call("getSampleRate", *rx), self._gain.get(), trouble)

    def choose_gain(self, given_db: float | None, views: Sequence[Change]) -> None:
        """First find out how long a change takes to show, since all else rests on that."""
        low_db, high_db = self.gain_range_db()
        if high_db - low_db >= 2 * STEP_DB:
            middle_db = min(nominal_db(low_db, high_db), high_db - STEP_DB)
            delay_s = measure_delay_s(
                self._started_receiver(), self.set_gain, (middle_db - STEP_DB, middle_db + STEP_DB)
            )
            if delay_s > self.settle_s:
                self._habits = self._habits._replace(delay_s=self._habits.delay_s + _DELAY_MARGIN * delay_s)
                self._stop_rx()
        super().choose_gain(given_db, views)

    def gain_range_db(self) -> tuple[float, float]:
        return self._gain.range_db()

    def _apply_gain(self, gain_db: float) -> float:
        self._gain.set(gain_db)
        return self._gain.get()

    def _apply_tx(self, center_hz: float, rate_hz: float, gain_db: float | None) -> float:
        self._stop_rx()
        device, tx, rx = self._open, (TX, self._channel), (RX, self._channel)
        if self._quirks.tx_antenna and device.text("getAntenna", *rx) == self._quirks.tx_antenna:
            raise InputError(
                f"this radio cannot listen on {self._quirks.tx_antenna} while it transmits; set radio.antenna"
            )
        for stretch in (1.0, 1.25, 1.6, 2.0):  # a rate that is coerced downward would lose the outer tones
            device.call("setSampleRate", *tx, rate_hz * stretch)
            self._tx_rate_hz = float(device.call("getSampleRate", *tx))
            if self._tx_rate_hz >= rate_hz * 0.95:
                break
        if (moved_hz := float(device.call("getSampleRate", *rx))) != self.sample_rate_hz:  # they share a clock
            device.call("setSampleRate", *rx, moved_hz)  # or the driver's timestamps would keep the old rate
            self.sample_rate_hz = moved_hz
        with suppress(RadioFault):
            device.call("setBandwidth", *tx, self._tx_rate_hz)
        self._apply_tx_center(center_hz)
        limits = device.call("getGainRange", *tx)
        wanted_db = limits.maximum - TX_BACKOFF_DB if gain_db is None else gain_db
        self._tx_gain_db = min(max(wanted_db, limits.minimum), limits.maximum)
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
            self._transmitter = Transmitter(self._open, self._channel, self._tx_rate_hz, self._quirks)
            self._open.call("setGain", TX, self._channel, self._tx_gain_db)
        self._transmitter.load(np.clip(waveform.view(np.float32), -1, 1).view(np.complex64))

    def stop_tx(self) -> None:
        transmitter, self._transmitter = self._transmitter, None
        if transmitter is not None:
            with suppress(RadioFault):  # a burst that is not ended runs dry by itself
                transmitter.end(0.0)
            with suppress(RadioFault):
                self._turn_tx_down(self._channel)
            transmitter.close()

    def _turn_tx_down(self, channel: int) -> None:
        self._open.call("setGain", TX, channel, self._open.call("getGainRange", TX, channel).minimum)

    def idle(self, duration_s: float) -> None:
        """Keep the stream flowing, since some radios take long to recover from an overflow."""
        if self._receiver is not None:
            self._drained_receiver()
        time.sleep(min(duration_s, _DRAIN_S))

    def _started_receiver(self) -> Receiver:
        if self._receiver is None:
            options = self._quirks.rx_options
            self._receiver = Receiver(self._open, self._channel, self.sample_rate_hz, options, self._habits)
        return self._receiver

    def _drained_receiver(self) -> Receiver:
        if not self._started_receiver().drain():
            self._stop_rx()
        return self._started_receiver()

    def _why_no_stream(self) -> str | None:
        return None

    def _start_stream(self) -> float:
        receiver = self._drained_receiver()
        receiver.read(1, self._settled_s, lambda: None)
        return receiver.position_s

    def _read_stream(self, count: int) -> Samples | None:
        samples = self._started_receiver().read_on(count)
        self.counters["stream_gaps"] += samples is None
        return samples

    def _capture(self, count: int, not_before_s: float) -> Block:
        receiver, transmitter = self._drained_receiver(), self._transmitter
        not_before_s = max(not_before_s, self._settled_s)
        if transmitter is None:
            samples, start_s, gap = receiver.read(count, not_before_s, lambda: None)
            flags: tuple[str, ...] = ()
        else:
            not_before_s = max(not_before_s, transmitter.begin() + self.settle_s + self.tone_delay_s)
            # The samples may be later than their bound by a transfer, and the tones must outlast them.
            until_s = max(not_before_s, receiver.position_s) + count / self.sample_rate_hz + 2 * receiver.latency_s
            overflows = receiver.overflows
            samples, start_s, gap = receiver.read(count, not_before_s, lambda: transmitter.top_up(until_s))
            gap |= receiver.overflows > overflows  # lost samples would push the test past its tones
            flags = () if transmitter.end(until_s) else ("underflow",)
        self.counters["overflow_outside_tests"] += max(0, receiver.overflows - gap)
        receiver.overflows = 0
        return Block(samples, start_s, flags + ("overflow",) * gap)
