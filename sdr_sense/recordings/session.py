"""What a recording made by ``--record`` carries beside its samples: the SigMF extension ``sdr_sense``."""

from dataclasses import dataclass
from typing import Any

import msgspec

from sdr_sense.errors import InputError
from sdr_sense.radios.base import Costs
from sdr_sense.recordings.reader import Recording

SESSION_VERSION = 1
SESSION_KEY = "sdr_sense:session"


class Session(msgspec.Struct, kw_only=True):
    """All that a replay needs in order to decide as the run did."""

    version: int
    settings: dict[str, dict[str, Any]]
    survey: list[float | None]
    """The noise levels measured before the first interval."""
    clip_level: float | None
    quantum: float
    spans_only: bool
    """Whether the file holds only what was sensed, one capture for each span."""
    tx_rate_hz: float | None = None
    direct_conversion: bool = False
    costs: Costs = Costs()
    calibration: dict[str, Any] | None = None
    duration_s: float = 0.0
    late: list[int] = []
    """The intervals whose decisions came too late to be used."""
    faults: list[int] = []
    """The intervals in which the radio failed or was still down."""


class _SpanFields(msgspec.Struct, omit_defaults=True, rename=lambda name: f"sdr_sense:{name}"):
    seq: int
    start_s: float
    tones: str | None = None
    flags: tuple[str, ...] = ()


@dataclass(frozen=True)
class Span:
    """Samples that a run received in one piece, and the state of its radio."""

    first: int
    count: int
    center_hz: float
    seq: int
    start_s: float
    tones: str | None
    flags: tuple[str, ...]

    def as_capture(self) -> dict[str, Any]:
        """The span as an entry of SigMF's ``captures``."""
        ours = msgspec.to_builtins(_SpanFields(self.seq, self.start_s, self.tones, self.flags))
        return {"core:sample_start": self.first, "core:frequency": self.center_hz} | dict(ours)


def session_of(recording: Recording) -> Session | None:
    """The session that made a recording, or None if another program made it."""
    stored = recording.metadata.get(SESSION_KEY)
    if stored is None:
        return None
    version = stored.get("version") if isinstance(stored, dict) else None
    if isinstance(version, int) and version > SESSION_VERSION:
        raise InputError(f"{recording.path} was recorded in version {version} of the format; upgrade sdr-sense")
    try:
        return msgspec.convert(stored, Session)
    except msgspec.ValidationError as error:
        raise InputError(f"the metadata of {recording.path} is damaged: {SESSION_KEY}: {error}") from None


def spans_of(recording: Recording) -> list[Span]:
    """The captures of a recording that holds spans only."""
    ends = [capture.sample_start for capture in recording.captures[1:]] + [recording.sample_count]
    spans = []
    for capture, end in zip(recording.captures, ends, strict=True):
        try:
            ours = msgspec.convert(capture.fields, _SpanFields)
        except msgspec.ValidationError as error:
            raise InputError(f"the metadata of {recording.path} is damaged: {error}") from None
        count = end - capture.sample_start
        spans.append(
            Span(capture.sample_start, count, capture.center_hz or 0.0, ours.seq, ours.start_s, ours.tones, ours.flags)
        )
    return spans
