"""What a recording made by ``--record`` carries beside its samples: the SigMF extension ``sdr_sense``.

While the run lasts, the metadata is marked unfinished and each interval's facts are appended to a journal beside it.
A run that ends in order moves them into the metadata. After any other end, the reader does.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from sdr_sense.errors import InputError
from sdr_sense.files import read_text
from sdr_sense.model.channels import Window
from sdr_sense.model.costs import Costs
from sdr_sense.model.notes import Claimed, Gap, Lapse, Notes
from sdr_sense.model.survey import Evidence, Level, Sighting
from sdr_sense.recordings.reader import Recording
from sdr_sense.recordings.sigmf import METADATA_LIMIT_BYTES
from sdr_sense.settings.schema import Rate, Slots

SESSION_VERSION = 3
"""Version 3 adds ``changes_unseen``, ``is_patrolled``, ``lapses`` and ``skips``, and spans that hold several tests."""
SESSION_KEY = "sdr_sense:session"
JOURNAL_SUFFIX = ".sigmf-journal"

_Count = Annotated[int, Meta(ge=0, le=2**53)]
_Seconds = Annotated[float, Meta(ge=0, le=1e12)]
_Tests = Annotated[str, Meta(pattern=r"^\d{1,4}([ +]\d{1,4})*$")]
_Tones = Annotated[str, Meta(pattern=r"^(\d{1,4}:[^ :]+( |$))*$")]


class Entry(msgspec.Struct, omit_defaults=True):
    """One interval in the journal."""

    seq: _Count
    end_s: _Seconds
    late: bool = False
    fault: bool = False
    captures: list[dict[str, Any]] = []
    samples: _Count = 0
    """How many samples the file must hold for these captures to be whole."""
    notes: Notes | None = None
    after: _Count | None = None
    """The interval before this one, if some were skipped."""


class Session(msgspec.Struct, kw_only=True, dict=True):
    """All that a replay needs in order to decide as the run did."""

    version: int = SESSION_VERSION
    settings: dict[str, dict[str, Any]]
    survey: list[Level | None]
    """The noise levels measured before the first interval."""
    evidence: Evidence | None = None
    """Whether they are noise. Version 1 has none."""
    sightings: list[Sighting] = []
    """The later looks beyond the band."""
    gaps: list[Gap] = []
    skips: list[Gap] = []
    lapses: list[Lapse] = []
    claims: list[Claimed] = []
    resumed: list[tuple[_Count, _Count]] = []
    """Pairs of intervals between which the run skipped."""
    first_interval: _Count | None = None
    clip_level: Level | None
    quantum: Annotated[float, Meta(ge=0, le=1)]
    spans_only: bool
    """Whether the file holds only what was sensed, one capture for each span."""
    slots: Slots | None = None
    windows: list[Window] = []
    """With ``slots``, how the run divided time and frequency. Version 1 has neither."""
    tx_rate_hz: Rate | None = None
    direct_conversion: bool = False
    changes_unseen: bool = False
    """Whether the run made sure of its radio's settings before it granted a channel that had been busy."""
    is_patrolled: bool = False
    """Whether the spans that are marked ``after_decision`` are a patrol's."""
    costs: Costs = Costs()
    calibration: dict[str, Any] | None = None
    duration_s: _Seconds = 0.0
    late: list[_Count] = []
    """The intervals whose decisions came too late to be used."""
    faults: list[_Count] = []
    """The intervals in which the radio failed or was still down."""
    unfinished: bool = False

    def add(self, entry: Entry) -> None:
        """Take in one more interval."""
        self.duration_s = entry.end_s
        if entry.notes is not None:
            self.sightings += entry.notes.sightings
            self.gaps += entry.notes.gaps
            self.skips += entry.notes.skips
            self.lapses += entry.notes.lapses
            self.claims += entry.notes.claims
            self.first_interval = entry.notes.first_interval or self.first_interval
        if entry.after is not None:
            self.resumed.append((entry.after, entry.seq))
        if entry.late:
            self.late.append(entry.seq)
        if entry.fault:
            self.faults.append(entry.seq)

    def doubts(self, seq: int) -> set[str]:
        """The flags that an interval got for reasons that its samples do not show."""
        return {flag for flag, intervals in self._flagged.items() if seq in intervals}

    @cached_property
    def _flagged(self) -> dict[str, set[int]]:
        return {"late": set(self.late), "fault": set(self.faults)}


class _SpanFields(msgspec.Struct, omit_defaults=True, rename=lambda name: f"sdr_sense:{name}"):
    seq: _Count
    start_s: Annotated[float, Meta(ge=-1e12, le=1e12)]
    tones: _Tones | None = None
    """Those that drove the mixer, as pairs of channel:amplitude, if the span has only one test."""
    flags: tuple[str, ...] = ()
    """Faults that the radio reported."""
    tests: _Tests | None = None
    """The groups tested from this span on, such as ``0+1 4``. Version 1 has none, and a replay infers them."""
    after_decision: bool = False
    """Whether the span was a patrol's, or was sensed after its interval's decision."""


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
    tests: list[list[int]] | None
    """On the first span of each round of tests, their groups. Version 1 has none."""
    after_decision: bool

    def as_capture(self) -> dict[str, Any]:
        """The span as an entry of SigMF's ``captures``."""
        tests = " ".join("+".join(map(str, group)) for group in self.tests) if self.tests else None
        ours = msgspec.to_builtins(
            _SpanFields(self.seq, self.start_s, self.tones, self.flags, tests, self.after_decision)
        )
        return {"core:sample_start": self.first, "core:frequency": self.center_hz} | dict(ours)


def read_session(recording: Recording) -> tuple[Session | None, list[Span]]:
    """The session that made a recording, or None if another program did; and its spans, if that is all it holds."""
    stored = recording.metadata.get(SESSION_KEY)
    if stored is None:
        return None, []
    version = stored.get("version") if isinstance(stored, dict) else None
    if isinstance(version, int) and version > SESSION_VERSION:
        raise InputError(f"{recording.path} was recorded in version {version} of the format; upgrade sdr-sense")
    try:
        session = msgspec.convert(stored, Session)
        captures = [capture.fields for capture in recording.captures]
        sample_count = recording.sample_count
        journal = recording.path.with_suffix(JOURNAL_SUFFIX)
        if session.unfinished and (session.spans_only or journal.exists()):
            captures, sample_count = _apply_journal(journal, session, sample_count)
        return session, _spans(captures, sample_count) if session.spans_only else []
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"the metadata of {recording.path} is damaged: {error}") from None


def _apply_journal(path: Path, session: Session, sample_count: int) -> tuple[list[dict[str, Any]], int]:
    """Add the intervals that were written whole. Returns their captures, and the sample at which these end."""
    captures: list[dict[str, Any]] = []
    end = 0
    *lines, _cut_off = read_text(path, METADATA_LIMIT_BYTES).split("\n")
    for line in lines:
        entry = msgspec.json.decode(line, type=Entry)
        if entry.samples > sample_count:
            break
        session.add(entry)
        captures += entry.captures
        end = entry.samples
    return captures, end


def _spans(captures: list[dict[str, Any]], sample_count: int) -> list[Span]:
    firsts = [msgspec.convert(fields.get("core:sample_start"), _Count, strict=False) for fields in captures]
    spans = []
    for fields, first, end in zip(captures, firsts, [*firsts[1:], sample_count], strict=False):
        ours = msgspec.convert(fields, _SpanFields)
        center_hz = msgspec.convert(fields.get("core:frequency"), float, strict=False)
        tests = None if ours.tests is None else [list(map(int, group.split("+"))) for group in ours.tests.split()]
        state = ours.seq, ours.start_s, ours.tones, ours.flags
        spans.append(Span(first, end - first, center_hz, *state, tests, ours.after_decision))
    return spans
