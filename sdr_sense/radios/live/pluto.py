"""The ADALM-Pluto, through pyadi-iio and libiio 0.x.

A Pluto queues blocks while nobody reads and hands out the oldest first. So every block comes from a buffer that is
opened for it alone: its samples cannot be older than the opening, and one block has no gaps at any sample rate.

Each group of tones loads a buffer of its own, which makes a patrol slow. One cyclic buffer for a round would be several
times faster, but without timestamps a misplaced slot would credit one group's quiet to another.
"""

import math
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sdr_sense.errors import InputError, RadioFault, RunError
from sdr_sense.jit import Samples
from sdr_sense.radios.base import Block
from sdr_sense.radios.live.base import LIVE_TRAITS, OVERDUE_S, TIMEOUT_S, LiveRadio, tx_gain_within
from sdr_sense.radios.live.read_back import ReadBack
from sdr_sense.settings.schema import RadioSettings
from sdr_sense.settings.units import format_hz, format_rate

_MIN_RATE_HZ, _MAX_RATE_HZ = 521e3, 61.44e6
_RX_FULL_SCALE, _TX_FULL_SCALE = 2048, 32767
_RX_LO, _TX_LO = "altvoltage0", "altvoltage1"
_TX_OFF_DB = -89.75
_GAIN_TABLES = ((1.3e9, -1.0, 73.0), (4e9, -3.0, 71.0), (math.inf, -10.0, 62.0))  # up to Hz: least, greatest dB
_STATUS_REGISTER, _OVERFLOW = 0x80000088, 0x4
_QUIET_S = 0.4  # between long intervals the radio is asked this often whether it is still there
_QUEUE_S = 0.02
_STREAM_BLOCK_S, _STREAM_BLOCKS = 4e-3, 64  # each block costs two round trips; the queue outlasts a stall of the host
_QUEUE_BYTES = 1 << 24
_TRAITS = replace(
    LIVE_TRAITS,
    clip_level=2047 / 2048,
    quantum=1 / 2048,
    easy_rate_hz=4e6,  # what USB carries without falling behind
    max_rate_hz=25e6,  # its flat part is the 20 MHz of a stock Pluto's analog filter
    top_rate_hz=_MAX_RATE_HZ,
    streams_always=False,
)


def load_libraries() -> tuple[Any, Any]:
    """Import ``adi`` and ``iio``, or say how to install them."""
    try:
        import adi
        import iio
    except ImportError as error:
        raise RunError(f"a Pluto needs pyadi-iio ({error}); run: pip install pyadi-iio 'pylibiio<1'") from None
    except (OSError, AttributeError, TypeError) as error:
        raise RunError(
            f"libiio 0.x is missing, or does not match its Python bindings ({error}); "
            "run: sudo apt install libiio0 && pip install 'pylibiio>=0.25,<1'"
        ) from None
    return adi, iio


class PlutoRadio(LiveRadio):
    """Receiver and transmitter share one sample rate, which the FPGA can divide by 8 for the receiver."""

    def __init__(self, uri: str, settings: RadioSettings) -> None:
        scheme, _, address = uri.strip().partition(":")
        if scheme.lower() != "local" and not (scheme and address.strip()):  # libiio would search for one
            raise InputError(f"a Pluto needs its address, as in pluto:ip:192.168.2.1 or pluto:usb:1.5.5, not {uri!r}")
        self._uri = f"{scheme.lower()}:{address.strip()}"
        self._adi, self._iio = load_libraries()
        self._sdr: Any = None
        self._stream: Any = None
        self._lo_hz = math.nan
        self._tx_gain_db = _TX_OFF_DB
        self._tx_on = False
        self._queue_blocks, self._divider = 0, 1
        self._timeout_ms = 0
        self._has_status = True
        self._due_s, self._talked_s = math.inf, 0.0
        super().__init__(settings)

    @staticmethod
    def describe_libraries() -> str:
        adi, iio = load_libraries()
        return f"pyadi-iio {adi.__version__}, libiio {iio.version[0]}.{iio.version[1]}"

    @property
    def due_s(self) -> float:
        return self._due_s

    @contextmanager
    def _talking(self, doing: str, takes_s: float = 0.0) -> Iterator[Any]:
        if self._sdr is None:
            raise RadioFault(f"the Pluto at {self._uri} is not connected")
        outer_due_s, self._due_s = self._due_s, time.monotonic() + OVERDUE_S + takes_s
        try:
            yield self._sdr
        except BaseException as error:
            # A traceback would keep a buffer alive past its context, and freeing it then crashes the process.
            traceback.clear_frames(error.__traceback__)
            if not isinstance(error, OSError):
                raise
            raise RadioFault(f"the Pluto at {self._uri} failed while {doing}: {error.strerror or error}") from None
        finally:
            self._due_s, self._talked_s = outer_due_s, time.monotonic()

    def idle(self, duration_s: float) -> None:
        if time.monotonic() - self._talked_s > _QUIET_S:
            with self._talking("waiting") as sdr:
                self._set_timeout(0.0)
                sdr.gain_control_mode_chan0  # noqa: B018 - reading it is a round trip
        else:
            time.sleep(duration_s)

    def _connect(self) -> None:
        self.traits = _TRAITS
        try:
            self._sdr = self._adi.Pluto(self._uri)
        except Exception as error:  # pyadi-iio raises nothing more specific, and hides the reason
            raise RadioFault(f"cannot reach a Pluto at {self._uri}: {error.__context__ or error}") from None
        self._queue_blocks = self._timeout_ms = 0
        with self._talking("starting") as sdr:
            self._receiver = sdr.ctx.find_device("cf-ad9361-lpc")
            self._phy = sdr.ctx.find_device("ad9361-phy")
            self._set_timeout(0.0)
            self._silence()
            self._power_down_lo(_RX_LO, False)  # other drivers leave it down, and retuning keeps it so
            with suppress(KeyError):
                sdr.loopback = 0
            sdr.gain_control_mode_chan0 = "manual"
            sdr.tx_cyclic_buffer = True
            self.gain_db = float(sdr.rx_hardwaregain_chan0)
            for name in ("voltage0", "voltage1"):
                self._receiver.find_channel(name).enabled = True

    def _disconnect(self) -> None:
        self._stop_stream()  # a buffer must not outlive its context
        if self._sdr is not None:
            self.stop_tx()
            self._sdr = self._receiver = self._phy = None

    def _set_timeout(self, block_s: float) -> None:
        wanted_ms = 100 * math.ceil(10 * (TIMEOUT_S + 4 * block_s * (block_s > 0.02)))  # the radio is given half
        if wanted_ms != self._timeout_ms:
            self._sdr.ctx.set_timeout(wanted_ms)
            self._timeout_ms = wanted_ms

    def _apply_rate(self, rate_hz: float) -> float:
        divided = rate_hz < _MIN_RATE_HZ and self._can_divide()
        return self._set_rates(8 * rate_hz if divided else rate_hz, divided)

    def _can_divide(self) -> bool:
        with self._talking("reading its rates"):
            return "sampling_frequency_available" in self._receiver.find_channel("voltage0").attrs

    def _set_rates(self, chip_rate_hz: float, divided: bool) -> float:
        chip_rate_hz = min(max(chip_rate_hz, _MIN_RATE_HZ), _MAX_RATE_HZ)
        with self._talking(f"setting {format_rate(chip_rate_hz)} as its sample rate") as sdr:
            sdr.sample_rate = math.ceil(chip_rate_hz)
            if self._can_divide():
                sdr.rx_dec8_filter_en = divided
            self._divider = 8 if divided else 1
            rate_hz = float(sdr.sample_rate) / self._divider
            sdr.rx_rf_bandwidth = int(min(max(rate_hz, 200e3), 56e6))
            self._filter_hz = float(sdr.rx_rf_bandwidth)
            return rate_hz

    def _read_back(self) -> ReadBack:
        with self._talking("reading its settings") as sdr:
            trouble = None if sdr.gain_control_mode_chan0 == "manual" else "has automatic gain on"
            power = self._phy.find_channel(_RX_LO, True).attrs.get("powerdown")
            if power is not None and int(power.value):
                trouble = "has its receiver's LO powered down"
            if float(sdr.rx_rf_bandwidth) != self._filter_hz < math.inf:
                trouble = "has another analog bandwidth"
            rate_hz = float(sdr.sample_rate) / self._divider
            return ReadBack(float(sdr.rx_lo), rate_hz, float(sdr.rx_hardwaregain_chan0), trouble)

    def _apply_center(self, center_hz: float) -> float:
        before = self._gain_table()
        with self._talking(f"tuning to {format_hz(center_hz)}") as sdr:
            self._lo_hz = self._set_lo(sdr, "rx_lo", center_hz)
        if self._asked_gain_db is not None and self._gain_table() != before:
            self.set_gain(self._asked_gain_db)
        return self._lo_hz

    def _set_lo(self, sdr: Any, name: str, center_hz: float) -> float:
        try:
            setattr(sdr, name, round(center_hz))
        except OSError as error:
            if error.errno != 22:
                raise
            raise InputError(
                f"the Pluto cannot tune its {name[:2].upper()} to {format_hz(center_hz)}; "
                "a stock one covers 325 MHz to 3.8 GHz"
            ) from None
        return float(getattr(sdr, name))

    def _gain_table(self) -> tuple[float, float]:
        return next((low, high) for top_hz, low, high in _GAIN_TABLES if not self._lo_hz > top_hz)

    def gain_range_db(self) -> tuple[float, float]:
        with self._talking("reading its gain range"), suppress(KeyError, ValueError):
            stated = self._phy.find_channel("voltage0").attrs["hardwaregain_available"].value
            low_db, _, high_db = map(float, stated.strip("[] \n").split())
            return low_db, high_db
        return self._gain_table()

    def _apply_gain(self, gain_db: float) -> float:
        low_db, high_db = self.gain_range_db()
        with self._talking("setting its gain") as sdr:
            sdr.rx_hardwaregain_chan0 = round(min(max(gain_db, low_db), high_db))
            return float(sdr.rx_hardwaregain_chan0)

    def _apply_tx(self, center_hz: float, rate_hz: float, gain_db: float | None) -> float:
        self._tx_gain_db = round(4 * tx_gain_within(gain_db, _TX_OFF_DB, 0.0)) / 4  # its steps are 0.25 dB
        rx_rate_hz = self._asked_rate_hz or rate_hz
        divided = rate_hz > 2 * rx_rate_hz and 8 * rx_rate_hz <= _MAX_RATE_HZ and self._can_divide()
        self.sample_rate_hz = self._set_rates(max(rate_hz, rx_rate_hz * (8 if divided else 1)), divided)
        with self._talking("setting its transmitter up") as sdr:
            with suppress(KeyError):  # another program may have left the FPGA's interpolator on
                sdr.tx_int8_filter_en = False
            taken_hz = float(sdr.sample_rate)
            sdr.tx_rf_bandwidth = int(min(max(taken_hz, 200e3), 40e6))
            self._set_lo(sdr, "tx_lo", center_hz)
            return taken_hz

    def _apply_tx_center(self, center_hz: float) -> None:
        with self._talking("tuning its transmitter") as sdr:
            self._set_lo(sdr, "tx_lo", center_hz)

    def transmit(self, waveform: Samples, label: str = "") -> None:
        if self._asked_tx is None:
            raise InputError("the transmitter has not been set up")
        codes = np.rint(np.clip(waveform.view(np.float32), -1, 1) * _TX_FULL_SCALE).view(np.complex64)  # tx() wraps
        with self._talking("changing its tones") as sdr:
            sdr.tx_destroy_buffer()
            sdr.tx(codes)
            if not self._tx_on:
                self._tx_on = True
                self._power_down_lo(_TX_LO, False)
                sdr.tx_hardwaregain_chan0 = self._tx_gain_db
        self._unsettle(self.tone_delay_s)

    def stop_tx(self) -> None:
        if self._sdr is None:
            return
        try:
            with self._talking("switching its transmitter off"):
                self._silence()
        except RadioFault as error:
            if self._tx_on:
                self._warn_tx_unknown(error)

    def _silence(self) -> None:
        """The LO leaks even with nothing to send, so it is powered down too."""
        try:
            self._power_down_lo(_TX_LO, True)
            self._sdr.tx_hardwaregain_chan0 = _TX_OFF_DB
            self._sdr.disable_dds()
            self._tx_on = False
        finally:
            self._sdr.tx_destroy_buffer()

    def _power_down_lo(self, name: str, down: bool) -> None:
        with suppress(KeyError):
            self._phy.find_channel(name, True).attrs["powerdown"].value = str(int(down))

    def _capture(self, count: int, not_before_s: float) -> Block:
        size = -(-count // 8) * 8
        block_s = size / self.sample_rate_hz
        blocks = max(2, min(math.ceil(_QUEUE_S / block_s), 16, _QUEUE_BYTES // (4 * size)))
        time.sleep(max(0.0, max(not_before_s, self._settled_s) - time.monotonic()))
        transfer_s = size / _TRAITS.easy_rate_hz
        with self._talking("receiving", block_s + 2 * transfer_s):
            self._set_timeout(max(block_s, transfer_s))
            if blocks != self._queue_blocks:
                self._receiver.set_kernel_buffers_count(blocks)
                self._queue_blocks = blocks
            start_s = time.monotonic()
            buffer = self._iio.Buffer(self._receiver, size)
            try:
                self.counters["overflow_outside_tests"] += self._take_overflow()
                buffer.refill()
                raw, overflowed = buffer.read(), self._take_overflow()
                # Once the queue has had time to fill, an overflow is expected and lies after our block.
                queue_full = time.monotonic() - start_s >= blocks * block_s
            finally:
                del buffer
        self.counters["overflow_outside_tests"] += overflowed and queue_full
        codes = np.frombuffer(raw, "<i2", min(2 * count, len(raw) // 4 * 2))
        samples = np.zeros(count, np.complex64)
        samples.view(np.float32)[: len(codes)] = codes * np.float32(1 / _RX_FULL_SCALE)
        flags = ("short_read",) * (len(codes) < 2 * count) + ("overflow",) * (overflowed and not queue_full)
        return Block(samples, start_s, flags)

    def _why_no_stream(self) -> str | None:
        if self.sample_rate_hz > _TRAITS.easy_rate_hz * (1 + 1e-6):
            return f"a Pluto's link carries {format_rate(_TRAITS.easy_rate_hz)} without gaps, and this band takes more"
        with self._talking("reading its status"):
            self._take_overflow()
        return None if self._has_status else "this Pluto's firmware does not report lost samples"

    def _start_stream(self) -> float:
        time.sleep(max(0.0, self._settled_s - time.monotonic()))
        size = 8 * math.ceil(_STREAM_BLOCK_S * self.sample_rate_hz / 8)
        with self._talking("starting to stream"):
            self._set_timeout(0.0)
            self._receiver.set_kernel_buffers_count(_STREAM_BLOCKS)
            self._queue_blocks, self._stream_bytes = _STREAM_BLOCKS, 4 * size
            start_s = time.monotonic()
            self._stream = self._iio.Buffer(self._receiver, size)
            self._take_overflow()
        return start_s

    def _read_stream(self, count: int) -> Samples | None:
        with self._talking("streaming", _STREAM_BLOCK_S):
            self._stream.refill()
            raw, overflowed = self._stream.read(), self._take_overflow()
        if overflowed or len(raw) != self._stream_bytes:
            self.counters["stream_gaps"] += 1
            return None
        return np.asarray(np.frombuffer(raw, "<i2") * np.float32(1 / _RX_FULL_SCALE)).view(np.complex64)

    def _stop_stream(self) -> None:
        self._stream = None

    def _take_overflow(self) -> bool:
        if not self._has_status:
            return False
        try:
            status = int(self._receiver.reg_read(_STATUS_REGISTER))
        except OSError as error:
            if error.errno not in (2, 13, 22, 38):  # no register access on this firmware
                raise
            self._has_status = False
            return False
        if status & _OVERFLOW:
            self._receiver.reg_write(_STATUS_REGISTER, status)
        return bool(status & _OVERFLOW)
