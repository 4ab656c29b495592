"""The calibration file: versioned JSON."""

import hashlib
import math
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from sdr_sense.errors import InputError
from sdr_sense.files import atomic_write, read_text
from sdr_sense.jit import Floats
from sdr_sense.model.spurs import Spur
from sdr_sense.settings.schema import Channel, Decibels, FrontEndName

CALIBRATION_VERSION = 2
"""Version 2 adds ``listed_hz`` and ``spurs``. A calibration that needs neither is still written as version 1."""
MAX_FILE_BYTES = 16 * 2**20
MAX_SPURS = 10_000
NO_TONE = -1
_Energy = Annotated[float, Meta(ge=0, le=1e30)]


class Conditions(Struct, frozen=True, kw_only=True):
    """The settings that a calibration holds for. None stands for a setting that does not apply or is not known."""

    radio: str | None
    front_end: FrontEndName
    center_hz: float
    channels: Annotated[int, Meta(ge=1, le=4096)]
    channel_width_hz: float
    """The narrowest channel's."""
    listed_hz: list[list[float]] = []
    """Each channel's centre and width, unless they are an even grid."""
    sample_rate_hz: float | None = None
    gain_db: float | None = None
    tunings_hz: list[float] | None = None
    antenna: str | None = None
    if_hz: float | None = None
    tx_gain_db: float | Literal["default"] | None = None


class Response(Struct, frozen=True):
    """The energy that the known signal adds to a tone's test when it sits in a channel, and its standard error."""

    tone: Annotated[int, Meta(ge=NO_TONE)]
    channel: Channel
    energy: _Energy
    error: _Energy


class Linearity(Struct, frozen=True, kw_only=True):
    """How well the fit predicted groups of one size that it had not seen."""

    size: int
    groups: int
    gain_error_db: float
    """The largest error in a wanted response."""
    spur_db: float
    """The largest unpredicted response to a channel outside the group, relative to a wanted one."""
    worst_group: list[int]
    worst_channel: int
    linear: bool


class Calibration(Struct, kw_only=True):
    """A tone of amplitude a adds (a / tone_amplitude)^2 sum_i R[tone, i] (p_i + noise_i) to a test's energy.

    Powers p_i and ``noise`` are in units of the known signal. Without one, R is the identity.
    """

    format: Literal["sdr-sense calibration"] = "sdr-sense calibration"
    version: int = 1
    created: datetime
    conditions: Conditions
    known_signal: bool
    signal_dbm: Decibels | None = None
    signal_s: float = 0.0
    """How much signal the calibration received."""
    trusted_group: Annotated[int, Meta(ge=1)] | None = None
    linearity: list[Linearity] = []
    interference: list[Channel] = []
    tone_amplitude: Annotated[float, Meta(gt=0, le=1)] = 1.0
    receiver_noise: _Energy = 0.0
    """The energy of a test with no tones."""
    noise: list[_Energy]
    noise_error: list[_Energy]
    responses: list[Response]
    """The entries of R that stand out from zero. Tone -1 is what the mixer passes with no tones at all."""
    spurs: Annotated[list[Spur], Meta(max_length=MAX_SPURS)] = []
    """Those that lie where an ATSC pilot could."""
    checksum: str = ""

    def matrix(self) -> Floats:
        """R, with a last row for no tone."""
        matrix = np.zeros((self.conditions.channels + 1, self.conditions.channels))
        for response in self.responses:
            matrix[response.tone, response.channel] = response.energy
        return matrix

    def age_days(self) -> float:
        """Days since it was made. A date without a zone is UTC."""
        return (datetime.now(UTC) - self.created.replace(tzinfo=self.created.tzinfo or UTC)).total_seconds() / 86400

    def digest(self) -> str:
        """A checksum of the measured numbers, which reformatting the file does not change."""
        responses = [number for r in self.responses for number in (r.tone, r.channel, r.energy)]
        spurs = [number for spur in self.spurs for number in (spur.hz, spur.over_noise_db_hz)]
        numbers = np.array([self.tone_amplitude, self.receiver_noise, *self.noise, *responses, *spurs], "<f8")
        return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]


def save(calibration: Calibration, path: Path) -> None:
    """Write atomically, with one response a line."""
    calibration.version = CALIBRATION_VERSION if calibration.conditions.listed_hz or calibration.spurs else 1
    calibration.checksum = calibration.digest()
    text = msgspec.json.format(msgspec.json.encode(calibration), indent=2).decode()
    text = re.sub(r'\{\s+"tone"[^}]*\}', lambda match: " ".join(match[0].split()), text)
    with atomic_write(path) as file:
        file.write(text.encode() + b"\n")


def load(path: Path) -> Calibration:
    """Read a calibration, or raise InputError with what is wrong with it."""
    try:
        return parse(msgspec.json.decode(read_text(path, MAX_FILE_BYTES)), str(path))
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is damaged, cut off or not a calibration ({error}); calibrate again") from None


def parse(stored: Any, name: str) -> Calibration:
    """Check a decoded calibration."""
    if not isinstance(stored, dict) or stored.get("format") != "sdr-sense calibration" or "version" not in stored:
        raise InputError(f"{name} is not a calibration; make one with sdr-sense calibrate")
    if stored["version"] not in range(1, CALIBRATION_VERSION + 1):
        raise InputError(
            f"{name} has version {stored['version']!r}, and this release reads up to {CALIBRATION_VERSION}; "
            "upgrade sdr-sense or calibrate again"
        )
    try:
        calibration = msgspec.convert(stored, Calibration)
    except msgspec.ValidationError as error:
        raise InputError(f"{name} is damaged ({error}); calibrate again") from None
    channels = calibration.conditions.channels
    whole = len(calibration.noise) == channels and all(max(r.tone, r.channel) < channels for r in calibration.responses)
    if not whole or calibration.checksum != calibration.digest():
        raise InputError(f"{name} is damaged: its numbers do not match its checksum and channels; calibrate again")
    return calibration


def require_fit(made_for: Conditions, asked: Conditions, name: str) -> None:
    """Raise InputError naming every setting that differs."""
    if _names_its_address_too(made_for.radio, asked.radio):
        asked = msgspec.structs.replace(asked, radio=made_for.radio)
    differences = [
        f"{key} is {_show(getattr(asked, key))} but was {_show(getattr(made_for, key))}"
        for key in Conditions.__struct_fields__
        if not _same(getattr(made_for, key), getattr(asked, key), 1e-5 if key == "sample_rate_hz" else 1e-9)
    ]
    if differences:
        raise InputError(f"the calibration {name} was made for other settings: {'; '.join(differences)}")


def _names_its_address_too(old: str | None, new: str | None) -> bool:
    """A radio that was named by its serial number is the same one with ``addr=`` beside that."""
    return "serial=" in (old or "") and re.sub("addr=[^,]*,", "", new or "") == old


def _same(old: object, new: object, tolerance: float = 1e-9) -> bool:
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float | int) and isinstance(new, float | int):
        return math.isclose(old, new, rel_tol=tolerance, abs_tol=0.05)
    return old is None or new is None or old == new


def _show(value: object) -> str:
    if value == []:
        return "an even grid"
    return f"{value:.12g}" if isinstance(value, float) else f"{value!r:.200}"
