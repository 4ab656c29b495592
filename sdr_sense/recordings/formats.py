"""Sample formats: their names, and their conversion to floats whose full scale is 1."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sdr_sense.errors import InputError
from sdr_sense.jit import Singles, kernel

_COMPONENTS = ("u8", "i8", "i16", "u16", "i32", "u32", "f32", "f64")
_ALIASES = {
    "cs8": "ci8",
    "sc8": "ci8",
    "cs16": "ci16",
    "sc16": "ci16",
    "cs32": "ci32",
    "fc32": "cf32",
    "fc64": "cf64",
    "cfile": "cf32",
    "c8": "ci8",  # the PortaPack's
    "c16": "ci16",
    # Universal Radio Hacker counts the bits of I and Q together.
    "complex16s": "ci8",
    "complex16u": "cu8",
    "complex32s": "ci16",
    "complex32u": "cu16",
    "complex": "cf32",
}


def find_format(name: str) -> str | None:
    """Return SigMF's name for a format or one of its aliases, or None if there is none."""
    base, order = re.subn(r"[_-]?be$", "", re.sub(r"[_-]le$", "", name.strip().lower()))
    base = _ALIASES.get(base, base)
    if base[:1] not in ("c", "r") or base[1:] not in _COMPONENTS:
        return None
    if base[2:] == "8":
        return base
    return f"{base}_be" if order else f"{base}_le"


def canonical_format(name: str) -> str:
    """Return SigMF's name for a format, such as ``ci16_le`` for ``CS16``. Little-endian is the default."""
    found = find_format(name)
    if found is None:
        choices = ", ".join(f"c{part}" if part[1:] == "8" else f"c{part}_le" for part in _COMPONENTS)
        raise InputError(
            f"unknown sample format {name!r}; choose from {choices} "
            "(_be in place of _le for big-endian, r in place of c for real samples)"
        )
    return found


@dataclass(frozen=True)
class Encoding:
    """How one sample is stored."""

    real_valued: bool
    kind: str  # NumPy's letter: u, i or f
    byte_order: str
    component_bytes: int
    scale_bits: int  # Width of the integer that spans full scale
    converter_bits: int  # How many of those, from the top, the converter fills

    @classmethod
    def of(cls, name: str, scale_bits: int | None = None, converter_bits: int | None = None) -> "Encoding":
        """Describe a canonical format, or WAV's ``ci24_le``."""
        bits = int(name[2:].partition("_")[0])
        scale_bits = scale_bits or bits
        byte_order = ">" if name.endswith("_be") else "<"
        return cls(name[0] == "r", name[1], byte_order, bits // 8, scale_bits, converter_bits or scale_bits)

    @property
    def components(self) -> int:
        """Numbers in a sample."""
        return 1 if self.real_valued else 2

    @property
    def sample_bytes(self) -> int:
        """Bytes in a sample."""
        return self.components * self.component_bytes

    @property
    def clip_level(self) -> float:
        """The smaller of the two rails' magnitudes, as `decode` returns them."""
        if self.kind == "f":
            return math.inf
        half_step = 2.0**-self.scale_bits if self.kind == "u" else 0.0
        return float(np.float32(1.0 - 2.0 ** (1 - self.converter_bits) + half_step))

    @property
    def quantum(self) -> float:
        """The step between two values of 8 or 16 bits. Finer ones count as continuous, with 0."""
        return 2.0 ** (1 - 8 * self.component_bytes) if self.component_bytes <= 2 else 0.0

    @cached_property
    def _component_type(self) -> np.dtype[np.generic]:
        return np.dtype(f"{self.byte_order}{self.kind}{self.component_bytes}")

    def decode(self, raw: NDArray[np.uint8], out: NDArray[np.complex64]) -> None:
        """Convert contiguous bytes into ``out``. The imaginary part of real samples is left untouched."""
        target = out.real if self.real_valued else out.view(np.float32)
        if self.component_bytes == 3:
            padded = np.zeros((target.size, 4), np.uint8)
            padded[:, 1:] = raw.reshape(-1, 3)
            values = padded.view("<i4").ravel() >> 8
        else:
            values = raw.view(self._component_type)
        if self.kind == "f":
            with np.errstate(over="ignore", invalid="ignore"):
                target[:] = values
            return
        full_scale = 2.0 ** (self.scale_bits - 1)
        if self.component_bytes <= 2 and values.dtype.isnative and not self.real_valued:
            _scale(values, np.float32(full_scale - 0.5 if self.kind == "u" else 0), np.float32(1 / full_scale), target)
            return
        if self.kind == "u":
            # Single precision cannot hold a 32-bit midpoint.
            exact = np.float64 if self.component_bytes == 4 else np.float32
            np.subtract(values, full_scale - 0.5, out=target, dtype=exact)
        else:
            target[:] = values
        target *= np.float32(1.0 / full_scale)


@kernel
def _scale(codes: NDArray[np.integer], midpoint: np.float32, step: np.float32, out: Singles) -> None:
    """What ``decode`` does with NumPy for other formats, in one pass."""
    for n in range(len(codes)):
        out[n] = (np.float32(codes[n]) - midpoint) * step
