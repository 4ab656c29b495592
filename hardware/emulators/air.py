"""What an emulated receiver hears at any recent moment, with the settings that were in force then."""

import math
import threading
import time
from collections import deque
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from transmitter import Transmitter

from sdr_sense.jit import Samples, Singles
from sdr_sense.radios.sim import kernels
from sdr_sense.radios.sim.radio import SimRadio
from sdr_sense.radios.sim.scene import Scene
from sdr_sense.settings.units import from_db

Wiring = Literal["antenna", "mixer", "cable"]

NOISE_PER_HZ = from_db(-106.0)
"""The antenna's usual noise, in units of full scale at the nominal gain."""
_HISTORY = 1024  # changes of setting
_SPAN = kernels.DECIMATOR_SPAN
_HEADROOM = 2.0  # the simulator's converter must not clip before the emulated one does
_AGC_RMS = 0.2
_DC = 0.004 + 0.003j  # at the nominal gain
_CABLE_DB = -15.0  # of full scale, for a full-scale tone at the nominal gains


@dataclass(frozen=True)
class Setup:
    """Everything that shapes a sample. Gains count from nominal: 60% of RX's range, and 20 dB below TX's top."""

    scene: Scene
    wiring: Wiring = "antenna"
    center_hz: float = 2.4e9
    bandwidth_hz: float = math.inf
    steep: bool = False
    gain_db: float = 0.0
    agc: bool = True
    locked: bool = True
    rx_powered: bool = True
    tx_center_hz: float = 2.45e9
    tx_gain_db: float = 0.0
    tx_powered: bool = True
    tx_leak: float = 0.0
    """The amplitude of the carrier that leaves a powered transmitter even when it sends nothing."""


class Air:
    """A history of setups. Times are seconds since it was made; sample n at a rate is captured at n / rate."""

    def __init__(self, scene: Scene, adc_bits: int) -> None:
        self.transmitter = Transmitter()
        self._full_scale = 2 ** (adc_bits - 1)
        self._zero_s = time.monotonic()
        self._history = deque([(-math.inf, Setup(scene))], _HISTORY)
        self._lock = threading.Lock()

    @property
    def setup(self) -> Setup:
        """The latest setup."""
        return self._history[-1][1]

    @property
    def changed_s(self) -> float:
        """When the latest setup took effect, by ``time.monotonic()``."""
        return self._zero_s + max(0.0, self._history[-1][0])

    def now_s(self) -> float:
        return time.monotonic() - self._zero_s

    def sleep_until(self, time_s: float) -> None:
        if (remaining_s := time_s - self.now_s()) > 0:
            time.sleep(remaining_s)

    def change(self, after_s: float = 0.0, **fields: Any) -> None:
        """Set fields of the setup, from now or from a little later on."""
        with self._lock:
            time_s, later = self.now_s() + after_s, []
            while self._history[-1][0] > time_s:
                later.append(self._history.pop())
            for start_s, setup in [(time_s, self.setup), *reversed(later)]:
                self._history.append((start_s, replace(setup, **fields)))

    def retune(self, center_hz: float, settle_s: float) -> None:
        """Until the synthesiser has settled the receiver hears noise alone, which looks like an empty band."""
        self.change(center_hz=center_hz, locked=False)
        self.change(settle_s, locked=True)

    @property
    def locked(self) -> bool:
        now_s = self.now_s()
        with self._lock:
            return next(setup.locked for start_s, setup in reversed(self._history) if start_s <= now_s)

    def capture(self, rate_hz: float, first: int, count: int) -> Singles:
        """The converter's codes, as interleaved I and Q. The span must be over."""
        pieces, end = [], first + count
        with self._lock:
            for index, (start_s, setup) in enumerate(reversed(self._history), 1):
                begin = first if index == len(self._history) else max(first, math.ceil(start_s * rate_hz))
                if begin < end:
                    pieces.append((setup, begin, end - begin))
                    end = begin
                if end == first:
                    break
        volts = np.concatenate([self._volts(setup, rate_hz, *span) for setup, *span in reversed(pieces)])
        volts *= self._full_scale
        return np.clip(np.rint(volts, out=volts), -self._full_scale, self._full_scale - 1, out=volts)

    def warm_up(self) -> None:
        """Compile the kernels, so that no client waits for that."""
        transmitter, self.transmitter = self.transmitter, Transmitter()
        self.transmitter.repeat(np.ones(64, np.complex64), 2.5e6, 0.0)
        scene = self.setup.scene
        center_hz = scene.sources[0].center_hz
        loud = Scene([replace(s, idle_probability=0.0) for s in scene.sources], scene.noise_per_hz, 1.0, 0)
        for wiring in ("antenna", "mixer"):
            self._volts(Setup(loud, wiring, center_hz, tx_center_hz=0.0), 1e6, 1000, 1000)
        self.transmitter = transmitter

    def _volts(self, setup: Setup, rate_hz: float, first: int, count: int) -> Singles:
        first, padded = first - _SPAN // 2, count + _SPAN
        gain_db = 0.0 if setup.agc else setup.gain_db
        sent = self._sent(setup, rate_hz, first, padded) if setup.wiring == "mixer" else None
        hears = setup.locked and setup.rx_powered and (setup.wiring == "antenna" or sent is not None)
        radio = SimRadio(setup.scene if hears else _noise_of(setup.scene), adc_bits=16)
        radio.set_sample_rate(rate_hz)
        radio.tune(setup.center_hz)
        radio.set_gain(gain_db - 20 * math.log10(_HEADROOM))
        if setup.wiring == "mixer":
            radio.prepare_tx(setup.tx_center_hz, rate_hz if sent is None else sent[0], setup.tx_gain_db)
            if sent is not None:
                radio.transmit(sent[1])
        volts = radio.codes(first, padded).astype(np.float32)
        if setup.wiring == "cable":
            volts += self._through_cable(setup, rate_hz, first, padded) * (_amplitude(gain_db) * 2**15 / _HEADROOM)
        rolled_off = setup.wiring == "mixer" or radio._oversampling() > 1
        taps = _passband(min(setup.bandwidth_hz / rate_hz, 10.0), rolled_off, setup.steep) * np.float32(
            _HEADROOM / 2**15
        )
        volts = kernels.decimate(volts, taps, 1, count)
        volts.view(np.complex64)[:] += np.complex64(_DC * _amplitude(gain_db))
        if setup.agc:
            volts *= _AGC_RMS / math.sqrt(2 * float(np.mean(volts**2)))
        return volts

    def _sent(self, setup: Setup, rate_hz: float, first: int, count: int) -> tuple[float, Samples] | None:
        """What TX sent during a span, as one cycle at a multiple of the receiver's rate. None if it was silent."""
        tx_rate_hz = self.transmitter.rate_between((first - _SPAN) / rate_hz, (first + count + _SPAN) / rate_hz)
        if not setup.tx_powered or not (tx_rate_hz or setup.tx_leak):
            return None
        factor = max(1, math.ceil(tx_rate_hz / rate_hz - 1e-9))
        start = (first - _SPAN) * factor
        wave = self.transmitter.output(rate_hz * factor, start, (count + 2 * _SPAN) * factor)
        return rate_hz * factor, np.roll(wave + np.complex64(setup.tx_leak), start % len(wave))

    def _through_cable(self, setup: Setup, rate_hz: float, first: int, count: int) -> Singles:
        tx_rate_hz = self.transmitter.rate_between(first / rate_hz, (first + count) / rate_hz)
        shift_hz = setup.tx_center_hz - setup.center_hz
        if not (setup.tx_powered and setup.locked) or 2 * abs(shift_hz) > tx_rate_hz + rate_hz:
            return np.zeros(2 * count, np.float32)
        factor = max(1, math.ceil((tx_rate_hz + 2 * abs(shift_hz)) / rate_hz - 1e-9))
        start, length = (first - _SPAN // 2) * factor, (count + _SPAN) * factor
        wave = self.transmitter.output(rate_hz * factor, start, length) + np.complex64(setup.tx_leak)
        wave *= np.exp(2j * np.pi * shift_hz / (rate_hz * factor) * (start + np.arange(length))).astype(np.complex64)
        narrow = kernels.decimate(wave.view(np.float32), kernels.decimator(factor), factor, count)
        return narrow * np.float32(_amplitude(_CABLE_DB + setup.tx_gain_db))


def _amplitude(gain_db: float) -> float:
    return math.sqrt(from_db(gain_db))


@lru_cache(8)
def _noise_of(scene: Scene) -> Scene:
    return Scene([], scene.noise_per_hz, scene.epoch_s, scene.seed)


@lru_cache(64)
def _passband(relative_bandwidth: float, rolled_off: bool, steep: bool) -> Singles:
    """An analog filter of order 3 or 10, and the decimator's roll-off unless the simulator has applied it."""
    frequencies = np.fft.rfftfreq(256)
    corner, order = (0.5, 10) if steep else (0.7, 3)
    response = (1 + (frequencies / (corner * relative_bandwidth)) ** (2 * order)) ** -0.5
    if not rolled_off:
        response *= np.abs(np.fft.rfft(kernels.decimator(1), 256))
    return np.roll(np.fft.irfft(response), _SPAN // 2)[:_SPAN].astype(np.float32)
