"""The emulated Pluto's settings and registers. A refusal is an OSError with the driver's error number."""

import errno
import time
from typing import Any

import numpy as np
from air import Air
from device import Device
from pluto_context import PHY, RX, RX_LO, RX_PATH, TX, TX_LO, TX_PATH, Key, attributes, context_xml
from pluto_dma import RxQueue

from sdr_sense.jit import Samples
from sdr_sense.radios.sim.scene import Scene

MODELS = ["ad9363a", "ad9364", "minimal"]
_STATUS_REGISTER, _OVERFLOW = 0x80000088, 0x4
_GAIN_MODES = ("manual", "fast_attack", "slow_attack", "hybrid")
_NOMINAL_GAIN_DB, _NOMINAL_TX_GAIN_DB = 43.0, -20.0
_TUNE_S, _SETTLE_S, _TX_CALIBRATION_S = 1e-3, 1e-4, 0.03
_TX_LEAK = 0.002
_DDS_SAMPLES = 1 << 14


class Pluto(Device):
    FAULTS = ("overflow", "timeout", "short", "zeros", "busy", "error")

    def __init__(self, model: str, scene: Scene) -> None:
        if model not in MODELS:
            raise ValueError(f"unknown model {model!r}")
        super().__init__(Air(scene, adc_bits=12))
        self._wide = model == "ad9364"
        self._keys = attributes(minimal=model == "minimal")
        self.xml = context_xml(self._keys, "ad9364" if self._wide else "ad9363a")
        self.kernel_buffers = 4
        self.timeout_s = 1.0
        self.rx_queue: RxQueue | None = None
        self.tx_open = False
        self.loopback = 0
        self._overflowed = False
        self._register = {RX: 0, TX: 0}
        self._chip_rate_hz = 30_720_000
        self._divider = {RX: 1, TX: 1}
        self._fir_on, self._fir_factor = False, 0
        self._gain_mode, self._gain_db, self._tx_gain_db = "slow_attack", 71.0, -10.0
        self._bandwidth_hz = {RX_PATH: 18_000_000, TX_PATH: 18_000_000}
        self._dds = {key: 0.0 for key in self._keys if key[0] == TX and "altvoltage" in key[1]}
        self.air.change(bandwidth_hz=18e6, tx_leak=_TX_LEAK)
        self._apply_gains()

    def rate_hz(self, device: str) -> float:
        """The sample rate that the host sees."""
        return self._chip_rate_hz / self._divider[device]

    def open_rx(self, samples: int) -> RxQueue:
        self.rx_queue = RxQueue(self.air, self.rate_hz(RX), samples, self.kernel_buffers)
        self._overflowed = True  # the converter ran while nothing took its samples
        return self.rx_queue

    def push(self, samples: Samples, cyclic: bool) -> None:
        send = self.air.transmitter.repeat if cyclic else self.air.transmitter.enqueue
        send(samples, self.rate_hz(TX), self.air.now_s())

    def read(self, key: Key) -> str:
        if key not in self._keys:
            raise OSError(errno.ENOENT, "no such attribute")
        device, place, name = key
        setup = self.air.setup
        if key in self._dds:
            return f"{self._dds[key]:.6f}" if name == "scale" else f"{self._dds[key]:.0f}"
        match name:
            case "sampling_frequency":
                return str(self._chip_rate_hz // self._divider.get(device, 1))
            case "sampling_frequency_available" if device != PHY:
                return f"{self._chip_rate_hz} {self._chip_rate_hz // 8} "
            case "sampling_frequency_available":
                return f"[{self._least_rate_hz()} 1 61440000]"
            case "rf_bandwidth":
                return str(self._bandwidth_hz[place])
            case "rf_bandwidth_available":
                return f"[200000 1 {56_000_000 if place == RX_PATH else 40_000_000}]"
            case "gain_control_mode":
                return self._gain_mode
            case "gain_control_mode_available":
                return " ".join(_GAIN_MODES)
            case "hardwaregain":
                return f"{self._gain_db if place == RX_PATH else self._tx_gain_db:.6f} dB"
            case "hardwaregain_available":
                return (
                    "[{} 1 {}]".format(*self._gain_range_db()) if place == RX_PATH else "[-89.750000 0.250000 0.000000]"
                )
            case "frequency":
                return str(round(setup.center_hz if place == RX_LO else setup.tx_center_hz))
            case "frequency_available":
                return "[{} 1 {}]".format(*self._tuning_range_hz(place))
            case "powerdown":
                return str(int(not (setup.rx_powered if place == RX_LO else setup.tx_powered)))
            case "voltage_filter_fir_en":
                return str(int(self._fir_on))
            case "filter_fir_config":
                return f"FIR Rx: 128,{self._fir_factor} Tx: 128,{self._fir_factor}"
            case "tx_path_rates":
                rate = self._chip_rate_hz
                return f"BBPLL:{32 * rate} DAC:{8 * rate} T2:{4 * rate} T1:{2 * rate} TF:{rate} TXSAMP:{rate}"
            case "loopback":
                return str(self.loopback)
        addressed = (device, self._register[device]) == (RX, _STATUS_REGISTER)
        return hex(_OVERFLOW if addressed and self._overflow_bit() else 0)

    def write(self, key: Key, text: str) -> None:
        if key not in self._keys:
            raise OSError(errno.ENOENT, "no such attribute")
        try:
            self._write(key, text)
        except (ValueError, IndexError) as error:
            raise OSError(errno.EINVAL, str(error)) from error

    def _write(self, key: Key, text: str) -> None:
        device, place, name = key
        if key in self._dds:
            self._set_dds(key, float(text))
            return
        match name:
            case "sampling_frequency" if device != PHY:
                self._divider[device] = (1, 8)[[self._chip_rate_hz, self._chip_rate_hz // 8].index(int(text))]
            case "sampling_frequency":
                # The clock synthesiser misses most rates by a hertz.
                rate_hz = int(_within(int(text), self._least_rate_hz(), 61_440_000))
                self._chip_rate_hz = rate_hz - (rate_hz % 1_000_000 != 0 and rate_hz % 1920 != 0)
            case "rf_bandwidth":
                self._bandwidth_hz[place] = min(max(int(text), 200_000), 56_000_000 if self._wide else 20_000_000)
                self.air.change(bandwidth_hz=self._bandwidth_hz[RX_PATH])
            case "gain_control_mode":
                self._gain_mode = _GAIN_MODES[_GAIN_MODES.index(text)]
                self._apply_gains()
            case "hardwaregain":
                self._set_gain(place, float(text.removesuffix("dB")))
            case "frequency":
                self._tune(place, _within(int(text), *self._tuning_range_hz(place)) // 4 * 4)
            case "powerdown" if place == RX_LO:
                self.air.change(rx_powered=not int(text))
            case "powerdown":
                self.counters["tx_power_ups"] += not int(text) and not self.air.setup.tx_powered
                self.air.change(tx_powered=not int(text))
            case "voltage_filter_fir_en":
                if (int(text) and not self._fir_factor) or (not int(text) and self._chip_rate_hz < 2_083_333):
                    raise ValueError("the clocks do not allow that")
                self._fir_on = bool(int(text))
            case "filter_fir_config":
                self._fir_factor = int(text.partition("DEC")[2].split()[0])
            case "loopback":
                self.loopback = int(_within(int(text), 0, 2))
                self.air.transmitter.transmitted |= self.loopback == 2  # it rebroadcasts what it receives
            case "direct_reg_access":
                self._access_register(device, *(int(word, 0) for word in text.split()[:2]))
            case _:
                raise OSError(errno.EACCES, "read-only attribute")

    def _least_rate_hz(self) -> int:
        return 25_000_000 // 12 // (self._fir_factor if self._fir_on else 1)

    def _tuning_range_hz(self, place: str) -> tuple[int, int]:
        if not self._wide:
            return 325_000_000, 3_800_000_000
        return 70_000_000 if place == RX_LO else 46_875_001, 6_000_000_000

    def _gain_range_db(self) -> tuple[int, int]:
        center_hz = self.air.setup.center_hz
        return (-1, 73) if center_hz <= 1.3e9 else (-3, 71) if center_hz <= 4e9 else (-10, 62)

    def _set_gain(self, place: str, gain_db: float) -> None:
        if place == TX_PATH:
            self._tx_gain_db = round(4 * _within(gain_db, -89.75, 0)) / 4
        elif self._gain_mode == "manual":
            self._gain_db = int(_within(gain_db, *self._gain_range_db()))
        else:
            raise OSError(errno.EOPNOTSUPP, "the gain is automatic")
        self._apply_gains()

    def _apply_gains(self) -> None:
        self.air.change(
            agc=self._gain_mode != "manual",
            gain_db=self._gain_db - _NOMINAL_GAIN_DB,
            tx_gain_db=self._tx_gain_db - _NOMINAL_TX_GAIN_DB,
        )

    def _tune(self, place: str, center_hz: float) -> None:
        if place == TX_LO:
            far = abs(center_hz - self.air.setup.tx_center_hz) > 100e6
            self.air.change(tx_center_hz=center_hz)
            time.sleep(_TX_CALIBRATION_S if far else _TUNE_S)
            return
        self.counters["retunes"] += 1
        old_top_db = self._gain_range_db()[1]
        self.air.retune(center_hz, _TUNE_S + _SETTLE_S)
        least_db, top_db = self._gain_range_db()
        if top_db != old_top_db:  # the chip keeps its place in the gain table, and each band has its own table
            self._gain_db = max(least_db, self._gain_db + top_db - old_top_db)
            self._apply_gains()
        time.sleep(_TUNE_S)

    def _set_dds(self, key: Key, value: float) -> None:
        self._dds[key] = value
        if self.tx_open:
            return
        wave = np.zeros(_DDS_SAMPLES, np.complex64)
        for place in ("OUTPUT altvoltage0", "OUTPUT altvoltage1"):
            if scale := self._dds[TX, place, "raw"] * self._dds[TX, place, "scale"]:
                cycles = round(self._dds[TX, place, "frequency"] / self.rate_hz(TX) * _DDS_SAMPLES)
                wave += scale * np.exp(2j * np.pi * cycles * np.arange(_DDS_SAMPLES) / _DDS_SAMPLES)
        if wave.any():
            self.push(wave, cyclic=True)
        else:
            self.air.transmitter.stop(self.air.now_s())

    def _access_register(self, device: str, address: int, value: int = 0) -> None:
        self._register[device] = address
        if (device, address) == (RX, _STATUS_REGISTER) and value & _OVERFLOW:
            self._overflow_bit()
            self._overflowed = False

    def _overflow_bit(self) -> bool:
        self._overflowed |= self.rx_queue is None or self.rx_queue.lost_samples()
        return self._overflowed

    def _own_state(self) -> dict[str, Any]:
        return {
            "tx_on": self.air.setup.tx_powered,
            "tx_sending": self.air.transmitter.busy_until_s > self.air.now_s(),
            "tx_power_ups": self.counters["tx_power_ups"],
            "gain_mode": self._gain_mode,
            "gain_db": self._gain_db,
            "tx_gain_db": self._tx_gain_db,
            "rate_hz": self.rate_hz(RX),
            "tx_rate_hz": self.rate_hz(TX),
            "bandwidth_hz": self._bandwidth_hz[RX_PATH],
            "kernel_buffers": self.kernel_buffers,
            "loopback": self.loopback,
            "streams": (self.rx_queue is not None) + self.tx_open,
        }


def _within(value: float, least: float, most: float) -> float:
    if not least <= value <= most:
        raise ValueError(f"{value} is out of range")
    return value
