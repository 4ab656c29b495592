"""Writing an annotated SigMF pair beside the report. The original recording is only read."""

import json
import os
import shutil
from pathlib import Path
from typing import Any

from sdr_sense.errors import InputError
from sdr_sense.files import atomic_write, read_text, write_text
from sdr_sense.recordings.formats import Encoding
from sdr_sense.recordings.reader import Recording
from sdr_sense.recordings.session import SESSION_KEY
from sdr_sense.recordings.sigmf import DATA_SUFFIX, META_SUFFIX, METADATA_LIMIT_BYTES, parse_metadata
from sdr_sense.report.annotations import Annotations


class Export:
    """Made before the log is read, so that an unfit recording is refused at once."""

    def __init__(self, recording: Recording, location: str, folder: Path) -> None:
        self._recording = recording
        path = recording.path
        session = recording.metadata.get(SESSION_KEY)
        if isinstance(session, dict) and session.get("spans_only"):
            raise InputError(f"cannot annotate {path}: it holds only the spans that were sensed, not unbroken time")
        sample_bytes = Encoding.of(recording.format).sample_bytes
        meta = Path(location) if location.lower().endswith(META_SUFFIX) else path.with_suffix(META_SUFFIX)
        if (
            not path.is_file()
            or path.stat().st_size // sample_bytes != recording.sample_count
            or (recording.metadata and not meta.is_file())
        ):
            raise InputError(
                f"cannot annotate {path}: only SigMF pairs and bare files with one stream and no headers can be; "
                "unpack an archive, and convert a WAV"
            )
        self._document: dict[str, Any] = {"global": {}}
        self._captures: list[dict[str, Any]] = [{}]
        self._existing: list[tuple[int, dict[str, Any]]] = []
        self._offset = 0
        if recording.metadata:
            self._load(meta)
        self.meta_path = folder / f"{path.stem}-annotated{META_SUFFIX}"
        self._data_path = self.meta_path.with_suffix(DATA_SUFFIX)
        if self.meta_path.resolve() == meta.resolve():
            raise InputError(f"{self.meta_path} is the recording's own metadata; give another --out")

    def _load(self, meta: Path) -> None:
        text = read_text(meta, METADATA_LIMIT_BYTES)
        metadata = parse_metadata(text, str(meta))
        self._document, self._captures = json.loads(text), metadata.captures
        self._offset = metadata.count(metadata.global_fields, "core:offset")
        existing = self._document.get("annotations") or []
        if not isinstance(existing, list) or not all(isinstance(fields, dict) for fields in existing):
            raise InputError(f'{meta}: "annotations" must be a list of objects')
        self._existing = [(metadata.count(fields, "core:sample_start"), fields) for fields in existing]

    def write(self, annotations: Annotations, tuned_hz: float | None, offset_hz: float, swap_iq: bool) -> None:
        """Write the pair. ``tuned_hz`` serves a recording whose metadata has no centre.

        The log speaks of the air, and the boxes must lie where the samples have it: offset, and perhaps mirrored.
        """
        recording, grid = self._recording, annotations.grid
        rate_hz, center_hz = recording.sample_rate_hz, recording.center_hz
        if center_hz is None or recording.center_from_name:
            center_hz = offset_hz + (sum(grid.range_hz()) / 2 if tuned_hz is None else tuned_hz)
        if annotations.end_s * rate_hz > recording.sample_count + 1:
            raise InputError(
                f"the log is not of {recording.path}: it runs to {annotations.end_s:g} s, "
                f"and the recording lasts {recording.sample_count / rate_hz:g} s"
            )
        if max(abs(hz + offset_hz - center_hz) for hz in grid.centers_hz) > rate_hz / 2:
            raise InputError(
                f"the log is not of {recording.path}: its channels lie outside the recorded band. "
                "If the run had radio.offset_hz, give --offset"
            )
        fields = self._document["global"]
        fields.pop("core:dataset", None)  # the samples now lie beside the metadata, under its name
        fields.setdefault("core:version", "1.2.0")
        fields |= {"core:datatype": recording.format, "core:sample_rate": rate_hz}
        self._captures[0].setdefault("core:sample_start", self._offset)
        self._captures[0].setdefault("core:frequency", center_hz)

        def recorded_hz(on_air_hz: float) -> float:
            return 2 * center_hz - (on_air_hz + offset_hz) if swap_iq else on_air_hz + offset_hz

        added = [(new["core:sample_start"], new) for new in annotations.as_sigmf(rate_hz, self._offset, recorded_hz)]
        merged = [annotation for _, annotation in sorted([*self._existing, *added], key=lambda pair: pair[0])]
        document = self._document | {"captures": self._captures, "annotations": merged}
        self._place_samples()
        write_text(self.meta_path, json.dumps(document, indent=1) + "\n")

    def _place_samples(self) -> None:
        """Viewers look for the samples beside the metadata. A hard link takes no room; a copy works anywhere."""
        source, target = self._recording.path.resolve(), self._data_path
        if target.exists() and target.samefile(source):
            return
        try:
            os.link(source, target)
        except OSError:
            with source.open("rb") as samples, atomic_write(target) as copy:
                shutil.copyfileobj(samples, copy)
