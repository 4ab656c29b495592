"""USRPs and other radios, through SoapySDR."""

import ctypes as c
import math
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sdr_sense.errors import InputError, RadioFault
from sdr_sense.jit import Samples
from sdr_sense.radios.base import Block
from sdr_sense.radios.live.base import LIVE_TRAITS, OVERDUE_S, TIMEOUT_S, TX_BACKOFF_DB, LiveRadio
from sdr_sense.radios.live.soapy_library import RX, TX, Device, listed, load_library
from sdr_sense.radios.live.soapy_streams import Receiver, Transmitter
from sdr_sense.settings.schema import RadioSettings
from sdr_sense.settings.units import format_hz

_EASY_RATE_HZ = 8e6  # what USB 2 carries
_DRAIN_S = 2e-3
# These drivers search the network unless they are told which device is meant.
_ADDRESS_KEYS = {"uhd": ("serial", "addr", "resource", "name"), "remote": ("remote",), "plutosdr": ("uri", "hostname")}
# An RTL-SDR's default transfer lasts 55 ms or more, and every test would have to wait one out.
_STREAM_OPTIONS = {"rtlsdr": {"bufflen": "16384", "buffers": "64"}}


class SoapyRadio(LiveRadio):
    """The tones play in one burst around each ``receive``."""

    def __init__(self, arguments: str, settings: RadioSettings) -> None:
        pairs = (item.partition("=") for item in arguments.split(",") if item.strip())
        keys = {key.strip(): value.strip() for key, _, value in pairs}
        self._driver = keys.get("driver", "")
        if not self._driver:
            raise InputError("a SoapySDR radio needs its driver, as in soapy:driver=uhd,serial=31A0B2C")
        naming = _ADDRESS_KEYS.get(self._driver, ())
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
        automatic = False
        with suppress(RadioFault):  # radios without automatic gain may throw at any mention of it
            automatic = device.call("hasGainMode", *rx) and device.call("getGainMode", *rx)
            if device.call("hasGainMode", *rx):
                device.call("setGainMode", *rx, False)
                automatic = device.call("getGainMode", *rx)
        if automatic:
            raise RadioFault(f"{self._arguments} will not leave automatic gain, which would hide signals")
        self._rates_hz: list[tuple[float, float]] = []
        self._has_lock = duplex = False
        full_scale = c.c_double(32768)
        with suppress(RadioFault):
            self._rates_hz = device.rate_ranges_hz(*rx)
        with suppress(RadioFault):
            self._has_lock = "lo_locked" in device.sensors(*rx)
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

    def _apply_rate(self, rate_hz: float) -> float:
        self._stop_rx()
        rx = RX, self._channel
        try:
            self._open.call("setSampleRate", *rx, rate_hz)
        except RadioFault:
            offered_hz = [max(low, rate_hz) for low, high in self._rates_hz if high >= rate_hz]
            if not offered_hz:
                raise
            self._open.call("setSampleRate", *rx, min(offered_hz))
        taken_hz = float(self._open.call("getSampleRate", *rx))
        if not taken_hz > 0:
            raise RadioFault(f"{self._arguments} reports no sample rate")
        with suppress(RadioFault):
            self._open.call("setBandwidth", *rx, taken_hz)
        return taken_hz

    def _apply_center(self, center_hz: float) -> float:
        device, rx = self._open, (RX, self._channel)
        device.call("setFrequency", *rx, center_hz, None)
        deadline_s = time.monotonic() + TIMEOUT_S
        while self._has_lock and device.text("readChannelSensor", *rx, b"lo_locked").lower() not in ("true", "1"):
            if time.monotonic() > deadline_s:
                raise RadioFault(f"the radio's LO does not lock at {format_hz(center_hz)}")
            time.sleep(2e-4)
        return float(device.call("getFrequency", *rx))

    def gain_range_db(self) -> tuple[float, float]:
        limits = self._open.call("getGainRange", RX, self._channel)
        return float(limits.minimum), float(limits.maximum)

    def _apply_gain(self, gain_db: float) -> float:
        self._open.call("setGain", RX, self._channel, gain_db)
        return float(self._open.call("getGain", RX, self._channel))

    def _apply_tx(self, center_hz: float, rate_hz: float, gain_db: float | None) -> float:
        self._stop_rx()
        device, tx = self._open, (TX, self._channel)
        for stretch in (1.0, 1.25, 1.6, 2.0):  # a rate that is coerced downward would lose the outer tones
            device.call("setSampleRate", *tx, rate_hz * stretch)
            self._tx_rate_hz = float(device.call("getSampleRate", *tx))
            if self._tx_rate_hz >= rate_hz * 0.95:
                break
        self.sample_rate_hz = float(device.call("getSampleRate", RX, self._channel))  # the clock may have moved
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
            self._transmitter = Transmitter(self._open, self._channel, self._tx_rate_hz)
            self._open.call("setGain", TX, self._channel, self._tx_gain_db)
        self._transmitter.load(np.clip(waveform.view(np.float32), -1, 1).view(np.complex64))

    def stop_tx(self) -> None:
        transmitter, self._transmitter = self._transmitter, None
        if transmitter is not None:
            with suppress(RadioFault):  # a burst that is not ended runs dry by itself
                transmitter.end(0.0)
            with suppress(RadioFault):
                self._open.call(
                    "setGain", TX, self._channel, self._open.call("getGainRange", TX, self._channel).minimum
                )
            transmitter.close()

    def idle(self, duration_s: float) -> None:
        """Keep the stream flowing, since some radios take long to recover from an overflow."""
        if self._receiver is not None:
            self._receiver.drain()
        time.sleep(min(duration_s, _DRAIN_S))

    def _started_receiver(self) -> Receiver:
        if self._receiver is None:
            options = _STREAM_OPTIONS.get(self._driver, {})
            self._receiver = Receiver(self._open, self._channel, self.sample_rate_hz, options)
        return self._receiver

    def _why_no_stream(self) -> str | None:
        return None

    def _start_stream(self) -> float:
        receiver = self._started_receiver()
        receiver.drain()
        receiver.read(1, self._settled_s, lambda: None)
        return receiver.position_s

    def _read_stream(self, count: int) -> Samples | None:
        samples = self._started_receiver().read_on(count)
        self.counters["stream_gaps"] += samples is None
        return samples

    def _capture(self, count: int, not_before_s: float) -> Block:
        receiver, transmitter = self._started_receiver(), self._transmitter
        receiver.drain()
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
