"""SoapySDR's C library through ctypes. Its Python binding cannot be installed into a virtual environment."""

import ctypes as c
import ctypes.util
import math
import os
import sys
import time
from contextlib import suppress
from functools import cache
from typing import Any

from sdr_sense.errors import RadioFault, RunError

TX, RX = 0, 1
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(-1, -8, -1)
END_BURST, HAS_TIME, END_ABRUPT = 2, 4, 8
OVERRIDE = "SDR_SENSE_SOAPY_LIBRARY"


class Range(c.Structure):
    _fields_ = (("minimum", c.c_double), ("maximum", c.c_double), ("step", c.c_double))


class _Kwargs(c.Structure):
    _fields_ = (("size", c.c_size_t), ("keys", c.POINTER(c.c_char_p)), ("vals", c.POINTER(c.c_char_p)))


_P, _SIZE, _TEXT = c.c_void_p, c.c_size_t, c.c_char_p
_CHANNEL = (c.c_int, _SIZE)
# The result type, then the arguments after the device.
_METHODS: dict[str, tuple[Any, ...]] = {
    "unmake": (c.c_int,),
    "getNumChannels": (_SIZE, c.c_int),
    "getFullDuplex": (c.c_bool, *_CHANNEL),
    "getNativeStreamFormat": (_P, *_CHANNEL, _P),
    "setAntenna": (c.c_int, *_CHANNEL, _TEXT),
    "getAntenna": (_P, *_CHANNEL),
    "hasGainMode": (c.c_bool, *_CHANNEL),
    "setGainMode": (c.c_int, *_CHANNEL, c.c_bool),
    "getGainMode": (c.c_bool, *_CHANNEL),
    "setGain": (c.c_int, *_CHANNEL, c.c_double),
    "getGain": (c.c_double, *_CHANNEL),
    "getGainRange": (Range, *_CHANNEL),
    "listGains": (c.POINTER(_TEXT), *_CHANNEL, _P),
    "setGainElement": (c.c_int, *_CHANNEL, _TEXT, c.c_double),
    "getGainElement": (c.c_double, *_CHANNEL, _TEXT),
    "getGainElementRange": (Range, *_CHANNEL, _TEXT),
    "getFrequencyRange": (c.POINTER(Range), *_CHANNEL, _P),
    "getBandwidthRange": (c.POINTER(Range), *_CHANNEL, _P),
    "getBandwidth": (c.c_double, *_CHANNEL),
    "setFrequency": (c.c_int, *_CHANNEL, c.c_double, _P),
    "getFrequency": (c.c_double, *_CHANNEL),
    "listFrequencies": (c.POINTER(_TEXT), *_CHANNEL, _P),
    "getMasterClockRate": (c.c_double,),
    "hasHardwareTime": (c.c_bool, _TEXT),
    "getHardwareTime": (c.c_longlong, _TEXT),
    "setSampleRate": (c.c_int, *_CHANNEL, c.c_double),
    "getSampleRate": (c.c_double, *_CHANNEL),
    "getSampleRateRange": (c.POINTER(Range), *_CHANNEL, _P),
    "setBandwidth": (c.c_int, *_CHANNEL, c.c_double),
    "listChannelSensors": (c.POINTER(_TEXT), *_CHANNEL, _P),
    "readChannelSensor": (_P, *_CHANNEL, _TEXT),
    "setupStream": (_P, c.c_int, _TEXT, _P, _SIZE, _P),
    "closeStream": (c.c_int, _P),
    "getStreamMTU": (_SIZE, _P),
    "activateStream": (c.c_int, _P, c.c_int, c.c_longlong, _SIZE),
    "deactivateStream": (c.c_int, _P, c.c_int, c.c_longlong),
    "readStream": (c.c_int, _P, _P, _SIZE, _P, _P, c.c_long),
    "writeStream": (c.c_int, _P, _P, _SIZE, _P, c.c_longlong, c.c_long),
    "readStreamStatus": (c.c_int, _P, _P, _P, _P, c.c_long),
    "getNumDirectAccessBuffers": (_SIZE, _P),
    "getDirectAccessBufferAddrs": (c.c_int, _P, _SIZE, _P),
    "acquireReadBuffer": (c.c_int, _P, _P, _P, _P, _P, c.c_long),
    "releaseReadBuffer": (None, _P, _SIZE),
}
_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "SoapySDRDevice_makeStrArgs": (_P, _TEXT),
    "SoapySDRDevice_enumerateStrArgs": (_P, _TEXT, _P),
    "SoapySDRKwargsList_clear": (None, _P, _SIZE),
    "SoapySDRDevice_lastStatus": (c.c_int,),
    "SoapySDRDevice_lastError": (_TEXT,),
    "SoapySDR_getLibVersion": (_TEXT,),
    "SoapySDR_listModules": (c.POINTER(_TEXT), _P),
    "SoapySDR_listSearchPaths": (c.POINTER(_TEXT), _P),
    "SoapySDR_free": (None, _P),
    "SoapySDRStrings_clear": (None, _P, _SIZE),
} | {f"SoapySDRDevice_{name}": (result, _P, *arguments) for name, (result, *arguments) in _METHODS.items()}


def _candidates() -> list[str]:
    if OVERRIDE in os.environ:
        return [os.environ[OVERRIDE]]
    names = ("libSoapySDR.dylib",) if sys.platform == "darwin" else ("libSoapySDR.so.0.8", "libSoapySDR.so")
    own = [os.path.join(prefix, "lib") for prefix in (sys.prefix, os.environ.get("CONDA_PREFIX")) if prefix]
    system = ["/opt/homebrew/lib", "/usr/local/lib", "/opt/local/lib"]
    found = ctypes.util.find_library("SoapySDR")
    paths = [[os.path.join(folder, name) for folder in folders for name in names] for folders in (own, system)]
    return [*paths[0], *([found] if found else []), *paths[1]]


@cache
def load_library() -> c.CDLL:
    """Load SoapySDR 0.8, or say how to install it."""
    candidates = _candidates()
    for path in candidates:
        try:
            library = c.CDLL(path)
            library.SoapySDR_getABIVersion.restype = _TEXT
        except (OSError, AttributeError):
            continue
        abi = library.SoapySDR_getABIVersion().decode()
        if abi.partition("-")[0] != "0.8":
            raise RunError(f"{path} is SoapySDR {abi}, but 0.8 is needed; name another with {OVERRIDE}")
        for name, (result, *arguments) in _FUNCTIONS.items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, arguments
        return library
    raise RunError(
        "the SoapySDR library is missing; run: sudo apt install libsoapysdr0.8 soapysdr-module-uhd (or your "
        f"radio's module), or name the library with {OVERRIDE}. Looked for: {', '.join(candidates)}"
    )


def _strings(pointer: Any, length: c.c_size_t) -> list[str]:
    texts = [pointer[i].decode(errors="replace") for i in range(length.value)]
    load_library().SoapySDRStrings_clear(c.byref(pointer), length)
    return texts


def listed(what: str) -> list[str]:
    """``Modules`` or ``SearchPaths``. Listing them loads none."""
    length = _SIZE()
    return _strings(getattr(load_library(), f"SoapySDR_list{what}")(c.byref(length)), length)


def answers(arguments: str) -> bool:
    """Whether the radio that the arguments name is there. They must hold its address, or a driver may search."""
    library, length = load_library(), _SIZE()
    uncached = f"{arguments},asked_ns={time.time_ns()}"  # SoapySDR repeats an answer for a second
    found = library.SoapySDRDevice_enumerateStrArgs(uncached.encode(), c.byref(length))
    library.SoapySDRKwargsList_clear(found, length)
    return length.value > 0


def kwargs(options: dict[str, str]) -> Any:
    """Options as an argument of a call."""
    keys, values = ((_TEXT * len(options))(*(text.encode() for text in part)) for part in (options, options.values()))
    return c.byref(_Kwargs(len(options), keys, values))


class Device:
    """An open device. A driver's exception becomes RadioFault."""

    def __init__(self, arguments: str) -> None:
        self.called_s = math.inf
        """When the call that is under way began."""
        self._library = load_library()
        self._handle = self._library.SoapySDRDevice_makeStrArgs(arguments.encode())
        if not self._handle:
            raise RadioFault(self._library.SoapySDRDevice_lastError().decode(errors="replace"))

    def call(self, method: str, *arguments: object) -> Any:
        """Call a method. Results alone cannot show an exception: a getter then returns true, or a huge size."""
        self.called_s = time.monotonic()
        try:
            result = getattr(self._library, f"SoapySDRDevice_{method}")(self._handle, *arguments)
        finally:
            self.called_s = math.inf
        if self._library.SoapySDRDevice_lastStatus():
            reason = self._library.SoapySDRDevice_lastError().decode(errors="replace")
            raise RadioFault(f"SoapySDR's {method} failed: {reason}")
        return result

    def text(self, method: str, *arguments: object) -> str:
        """Call a method that returns a string."""
        pointer = self.call(method, *arguments)
        try:
            return c.string_at(pointer).decode(errors="replace") if pointer else ""
        finally:
            self._library.SoapySDR_free(pointer)

    def names(self, method: str, direction: int, channel: int) -> list[str]:
        """Call a method that returns a list of strings."""
        length = _SIZE()
        return _strings(self.call(method, direction, channel, c.byref(length)), length)

    def ranges(self, method: str, direction: int, channel: int) -> list[tuple[float, float]]:
        """Call a method that returns a list of ranges."""
        length = _SIZE()
        pointer = self.call(method, direction, channel, c.byref(length))
        ranges = [(pointer[i].minimum, pointer[i].maximum) for i in range(length.value)]
        self._library.SoapySDR_free(pointer)
        return ranges

    def open_stream(self, direction: int, channel: int, options: dict[str, str]) -> int:
        """Set up a stream of complex floats."""
        return int(self.call("setupStream", direction, b"CF32", c.byref(_SIZE(channel)), 1, kwargs(options)))

    def transfer_size(self, stream: int) -> int:
        """How many samples the driver says that it moves at once, within reason."""
        return min(max(int(self.call("getStreamMTU", stream)), 64), 1 << 20)

    def activate(self, stream: int) -> None:
        if code := self.call("activateStream", stream, 0, 0, 0):
            raise RadioFault(f"SoapySDR could not start a stream (code {code})")

    def close_stream(self, stream: int) -> None:
        """Stop and free a stream. Call it once. Never raises."""
        with suppress(RadioFault):
            self.call("deactivateStream", stream, 0, 0)
        with suppress(RadioFault):
            self.call("closeStream", stream)
