"""The settings of the emulated SoapySDR radio. A ValueError becomes the driver's exception."""

import time
from typing import Any

from air import Air
from device import Device
from soapy_models import MODELS

from sdr_sense.radios.sim.scene import Scene

TX, RX = 0, 1
_RECALIBRATION_S = 0.05


class SoapyDevice(Device):
    FAULTS = (
        *("overflow", "timeout", "short", "zeros", "error", "silent_gap", "underflow"),
        *("overflow_on_tune", "hang_after_overflow", "no_lock", "abort_on_release", "never_return"),
    )

    def __init__(self, name: str, scene: Scene) -> None:
        self._name, self.model = name, MODELS[name]
        super().__init__(Air(scene, self.model.adc_bits))
        self.counters.update(streams=0, bursts=0, underflows=0)
        self.rate_hz = dict.fromkeys((TX, RX), min(max(1e6, self.model.rates_hz[0][0]), self.model.rates_hz[-1][1]))
        self._echoed: dict[str, float] = {}
        self.packets = self.tx_packets = self.model.packets
        self.in_burst = self.overflow_due = False
        self._clock_hz = self.model.clock_hz
        self._gain_db = {TX: 0.0, RX: 0.0}
        self._bandwidth_hz = {TX: 56e6, RX: 56e6}
        self._antenna = {TX: self.model.antennas[-1], RX: self.model.antennas[0]}
        self._calibrated_hz = 0.0
        self.air.change(agc=self.model.has_agc, center_hz=100e6, steep=bool(self.model.filters_hz))
        self._set_gain(RX, 0.0)

    def answer(self, words: list[str]) -> object:
        """Carry out a call. A direction is SoapySDR's: 0 for TX and 1 for RX."""
        model, setup = self.model, self.air.setup
        match words:
            case ["open", packets, tx_packets, clock_hz]:
                self.tx_packets = int(tx_packets)
                self.counters["connections"] += 1
                if model.uhd:
                    self.packets, self._clock_hz = int(packets) or model.packets, float(clock_hz) or model.clock_hz
                return f"{model.uhd:d} {self.fails('abort_on_release'):d}"
            case ["model"]:
                return self._name
            case ["channels", direction]:
                return int(direction) == RX or model.top_tx_gain_db is not None
            case ["full_duplex"]:
                return model.full_duplex
            case ["full_scale"]:
                return 32768 if model.adc_bits > 8 else 128
            case ["has_agc", direction]:
                return model.has_agc and int(direction) == RX
            case ["set_agc", on]:
                if not model.has_agc:
                    raise ValueError("set_rx_agc() is not supported on this radio")
                self.air.change(agc=bool(int(on)))
            case ["agc"]:
                return setup.agc
            case ["tuning_range"]:
                return "{} {}".format(*model.tuning_hz)
            case ["rate_ranges"]:
                ranges = [(rate, rate) for rate in model.listed_rates_hz] or model.rates_hz
                return " ".join(f"{low} {high}" for low, high in ranges)
            case ["has_time"]:
                return model.stamps
            case ["time"]:
                lag_s = 0.0 if model.uhd else self.air.now_s() % (model.packet / self.rate_hz[RX])
                return round((self.air.now_s() - lag_s) * 1e9)
            case ["sensors"]:
                return "lo_locked" if model.uhd else ""
            case ["sensor", "lo_locked"] if model.uhd:
                return "true" if self.air.locked and not self.fails("no_lock") else "false"
            case [call, "0" | "1" as direction, *values]:
                return self._answer_for(call, int(direction), *values)
            case _:
                raise ValueError(f"this radio has no {' '.join(words)}")
        return ""

    def _answer_for(self, call: str, direction: int, value: str = "") -> object:
        model, setup = self.model, self.air.setup
        top_db = self.top_gain_db(direction)
        if model.echoes and direction == RX and (echo := self._echo(call, value)) is not None:
            return echo
        match call:
            case "antennas":
                return " ".join(model.antennas if direction == RX else model.antennas[-1:])
            case "antenna":
                return self._antenna[direction]
            case "set_antenna" if value in model.antennas:
                self._antenna[direction] = value
            case "gain_range":
                return f"0 {top_db}"
            case "gain":
                return self._gain_db[direction]
            case "set_gain":
                self._set_gain(direction, float(value))
            case "center":
                return setup.center_hz if direction == RX else setup.tx_center_hz
            case "tune":
                self._tune(direction, min(max(float(value), model.tuning_hz[0]), model.tuning_hz[1]))
            case "rate":
                return self.rate_hz[direction]
            case "set_rate":
                self.rate_hz[direction] = self._coerced(float(value))
            case "bandwidth":
                return self._bandwidth_hz[direction]
            case "set_bandwidth":
                self._bandwidth_hz[direction] = min(max(float(value), 200e3), 56e6)
                if model.filters_hz:
                    self._bandwidth_hz[direction] = max(hz for hz in model.filters_hz if hz <= max(float(value), 200e3))
                self.air.change(bandwidth_hz=self._bandwidth_hz[RX])
            case _:
                raise ValueError(f"this radio has no {call} {value}")
        return ""

    def _echo(self, call: str, value: str) -> object:
        """None for a call that goes on as usual."""
        match call:
            case "rate" | "center":
                return self._echoed.get(call)
            case "set_rate":
                self._echoed["rate"] = float(value)
                return None if (float(value), float(value)) in self.model.rates_hz else ""
            case "tune":
                self._echoed["center"] = float(value)
        return None

    def top_gain_db(self, direction: int) -> float:
        top_db = self.model.top_gain_db if direction == RX else self.model.top_tx_gain_db
        if top_db is None:
            raise ValueError("this radio only receives")
        return top_db

    def _set_gain(self, direction: int, gain_db: float) -> None:
        top_db, step_db = self.top_gain_db(direction), self.model.gain_step_db if direction == RX else 0.25
        self._gain_db[direction] = min(max(round(gain_db / step_db) * step_db, 0.0), top_db)
        self.air.change(
            gain_db=self.model.gain_sign * (self._gain_db[RX] - 0.6 * self.model.top_gain_db)
            + self.model.extra_gain_db,
            tx_gain_db=self._gain_db[TX] - (self.model.top_tx_gain_db or 0.0) + 20,
        )

    def _tune(self, direction: int, center_hz: float) -> None:
        tune_s = self.model.tune_s
        if direction == TX:
            self.air.change(tx_center_hz=center_hz)
        else:
            if self._name == "b200" and abs(center_hz - self._calibrated_hz) > 100e6:
                tune_s, self._calibrated_hz = tune_s + _RECALIBRATION_S, center_hz
            self.counters["retunes"] += 1
            self.overflow_due |= self.fails("overflow_on_tune")
            self.air.retune(center_hz, tune_s + self.model.settle_s)
        time.sleep(tune_s)

    def _coerced(self, rate_hz: float) -> float:
        if self._clock_hz is not None:
            ((least_hz, most_hz),) = self.model.rates_hz
            return self._clock_hz / max(1, round(self._clock_hz / min(max(rate_hz, least_hz), most_hz)))
        if not any(low <= rate_hz <= high for low, high in self.model.rates_hz):
            raise ValueError(f"setSampleRate failed: this radio does not support {rate_hz:g} samples a second")
        return rate_hz

    def _own_state(self) -> dict[str, Any]:
        return {
            "tx_on": self.in_burst or self.air.transmitter.busy_until_s > self.air.now_s(),
            "gain_db": self._gain_db[RX],
            "tx_gain_db": self._gain_db[TX],
            "rate_hz": self.rate_hz[RX],
            "tx_rate_hz": self.rate_hz[TX],
            "bandwidth_hz": self._bandwidth_hz[RX],
            "antenna": self._antenna[RX],
        }
