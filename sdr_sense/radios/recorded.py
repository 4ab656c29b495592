"""Recording wraps a radio, and keeps what passes through."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, cast

import msgspec
import numpy as np

from sdr_sense.jit import Samples
from sdr_sense.model.notes import Notes
from sdr_sense.radios.base import Block, Radio
from sdr_sense.recordings.session import Entry, Session, Span
from sdr_sense.recordings.writer import Writer, recording_paths
from sdr_sense.spool import Spool

MAX_JOURNAL_BYTES = 32 * 2**20
"""About 200,000 spans. It keeps the metadata within the size that the reader accepts."""
_BACKLOG_BYTES = 128 * 2**20  # what a paced run lets a slow disk fall behind
_CHUNK = 1 << 18  # samples fetched at once
_UNSTOPPABLE_S = 1.0  # so much of an interval is still fetched after a request to stop
_log = logging.getLogger(__name__)


class Recorded:
    """Stands in for a radio. Nothing is kept until ``record`` is called."""

    def __init__(self, radio: Radio, path: str) -> None:
        recording_paths(path)  # refuse a name that is taken before the radio is set up
        self._radio, self._path = radio, path
        self._writer: Writer | None = None
        self._spans_only = self._ended = False
        self._spans: list[Span] = []
        self._blocks: list[Samples] = []
        self._tones: str | None = None
        self._tests: list[list[int]] | None = None
        self._after_decision = False
        self._samples = self._journal_bytes = 0
        self._saved_seq = -1

    def __getattr__(self, name: str) -> Any:
        """All else is the wrapped radio's, so that none of its behaviour can be forgotten here."""
        return getattr(self._radio, name)

    def as_radio(self) -> Radio:
        return cast(Radio, self)

    def record(self, session: Session) -> None:
        """Create the files."""
        radio, clock = self._radio, self._radio.clock
        writer = self._writer = Writer(self._path, session, radio.sample_rate_hz, radio.center_hz)
        self._spans_only = session.spans_only
        self._spool: Spool[Entry | Samples] = Spool(
            lambda pieces: writer.append(*pieces),
            limit_bytes=_BACKLOG_BYTES if clock.paced else 0,
            patient=not clock.paced,
            should_stop=clock.should_stop,
        )

    def transmit(self, waveform: Samples, label: str = "") -> None:
        self._tones = label
        self._radio.transmit(waveform, label)

    def expect(self, groups: list[list[int]], after_decision: bool = False) -> None:
        self._tests, self._after_decision = groups, after_decision

    def receive(self, count: int, not_before_s: float) -> Block:
        return self._keep(self._radio.receive(count, not_before_s), self._tones)

    def receive_each(self, waveforms: Sequence[Samples], count: int, change_s: float, not_before_s: float) -> Block:
        return self._keep(self._radio.receive_each(waveforms, count, change_s, not_before_s), None)

    def give_back(self, tests: int, heard_until_s: float) -> None:
        self._radio.give_back(tests, heard_until_s)
        if self._spans and (groups := self._spans[-1].tests):
            span = self._spans[-1]
            count = span.count // len(groups) * (len(groups) - tests)
            self._spans[-1] = replace(span, count=count, tests=groups[:-tests])
            self._blocks[-1], self._samples = self._blocks[-1][:count], span.first + count

    def begin(self, seq: int) -> None:
        self._seq = seq
        self._radio.begin(seq)

    def finish(self, seq: int, flags: Collection[str], notes: Notes) -> None:
        """Save an interval. An unbroken recording fetches all of it here, sensed or not."""
        end_s = (seq + 1) * self._radio.clock.interval_s
        if not self._ended:
            self._save_entry(seq, end_s, flags, notes)
        if not self._spans_only:
            self._fetch_until(end_s)
        self._radio.finish(seq, flags, notes)

    def close(self) -> None:
        self._radio.close()  # first, since a disk can take long
        writer, self._writer = self._writer, None
        if writer is None:
            return
        if self._spool.close():
            writer.close()
        else:
            _log.warning("The disk does not respond, so the end of the recording is lost.")
        if self._spool.error is not None:
            raise self._spool.error

    def _keep(self, block: Block, tones: str | None) -> Block:
        if self._spans_only and not self._ended:
            state = self._seq, block.start_s, tones, block.flags, self._tests, self._after_decision
            self._spans.append(Span(self._samples, len(block.samples), self._radio.center_hz, *state))
            self._blocks.append(block.samples)
            self._samples += len(block.samples)
            self._tests = None
        return block

    def _save_entry(self, seq: int, end_s: float, flags: Collection[str], notes: Notes) -> None:
        captures = [span.as_capture() for span in self._spans]
        entry = Entry(seq, end_s, "late" in flags, "fault" in flags, captures, self._samples if self._spans_only else 0)
        entry.notes = None if notes == Notes() else notes
        entry.after = None if self._spans_only or seq == self._saved_seq + 1 else self._saved_seq
        self._saved_seq = seq
        if captures or entry.notes or entry.after is not None or entry.late or entry.fault:
            size_bytes = len(msgspec.json.encode(entry))
            self._journal_bytes += size_bytes
            if self._journal_bytes > MAX_JOURNAL_BYTES:
                self._end(f"its metadata has reached the limit of {MAX_JOURNAL_BYTES // 2**20} MiB")
            self._save(entry, size_bytes)
        if self._blocks:
            samples = np.concatenate(self._blocks)
            self._save(samples, samples.nbytes)
        self._spans, self._blocks = [], []

    def _fetch_until(self, end_s: float) -> None:
        rate_hz, first = self._radio.sample_rate_hz, self._samples
        while not self._ended and (missing := round(end_s * rate_hz) - self._samples) > 0:
            if self._samples - first > _UNSTOPPABLE_S * rate_hz:
                self._radio.clock.check_stop()
            count = min(missing, _CHUNK)
            block = self._radio.follow(count, self._samples)
            lost = min(count, round(block.start_s * rate_hz) - self._samples)
            samples = np.zeros(lost or len(block.samples), np.complex64) if lost or block.flags else block.samples
            self._save(samples, samples.nbytes)
            self._samples += len(samples)

    def _save(self, piece: Entry | Samples, size_bytes: int) -> None:
        if self._ended or self._spool.offer(piece, size_bytes):
            return
        if self._spool.error is not None:
            raise self._spool.error
        self._end("the disk does not keep up")

    def _end(self, reason: str) -> None:
        self._ended = True
        _log.warning(f"The recording ends here, because {reason}. Sensing goes on without it.")
