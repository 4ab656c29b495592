"""``sdr-sense report``."""

import argparse
import logging
import math
import time
from contextlib import ExitStack
from datetime import UTC, datetime

from sdr_sense.errors import InputError
from sdr_sense.files import make_folder, require_writable, write_csv
from sdr_sense.history.database import is_database
from sdr_sense.recordings.reader import open_recording
from sdr_sense.report.annotations import Annotations
from sdr_sense.report.export import Export
from sdr_sense.report.history import report_history
from sdr_sense.report.log import read_log
from sdr_sense.report.plot import plot_occupancy
from sdr_sense.report.table import occupancy_records
from sdr_sense.settings.units import format_count, parse_quantity
from sdr_sense.stream.messages import Airtime, Decision
from sdr_sense.stream.occupancy import Grid, Occupancy

_MAX_BANDS = 256
_S_PER_DAY = 86400
_log = logging.getLogger(__name__)


def main(args: argparse.Namespace) -> None:
    if not is_database(args.log):
        if args.start is not None or args.stop is not None:
            raise InputError("--from and --to need a history from --history; a log is reported whole")
        _report_log(args)
    elif args.annotate is not None or _describes_recording(args):
        raise InputError("--annotate needs a log from --json or --events; a history has no single decisions")
    else:
        start_s = -math.inf if args.start is None else _unix_s(args.start, "--from")
        stop_s = math.inf if args.stop is None else _unix_s(args.stop, "--to")
        if start_s >= stop_s:
            raise InputError("--from must lie before --to")
        make_folder(args.out)
        report_history(args.log, args.out, (start_s, stop_s))


def _unix_s(text: str, option: str) -> float:
    """A time without a zone is UTC, as in the report. As an end, a date alone stands for the end of that day."""
    text = text.strip().upper()
    try:
        if text == "NOW":
            return time.time()
        if text.startswith("-"):
            return time.time() + parse_quantity("time_s", text)
        moment = datetime.fromisoformat(text.removesuffix("UTC").strip())
    except (InputError, ValueError):
        raise InputError(
            f"{option} must be a time such as 2026-03-01, '2026-03-01 18:30' or -2h, not {text!r:.80}"
        ) from None
    is_whole_day = option == "--to" and len(text) <= len("2026-03-01")
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() + is_whole_day * _S_PER_DAY


def _report_log(args: argparse.Namespace) -> None:
    tuned_hz, offset_hz = _hz(args.tuned, "--tuned"), _hz(args.offset, "--offset") or 0.0
    table, plot = args.out / "occupancy.csv", args.out / "occupancy.png"
    bands: dict[Grid, Occupancy] = {}
    has_events = False
    export: Export | None = None
    annotations: Annotations | None = None
    with ExitStack() as files:
        if args.annotate is not None:
            location = args.annotate.removeprefix("file:")
            recording = open_recording(
                location, format=args.format, sample_rate_hz=_hz(args.sample_rate, "--sample-rate")
            )
            export = Export(files.enter_context(recording), location, args.out)
        elif _describes_recording(args):
            raise InputError(
                "--format, --sample-rate, --tuned, --offset and --swap-iq describe the recording given to --annotate"
            )
        make_folder(args.out)
        require_writable(table, plot)
        for grid, message in read_log(args.log):
            if not isinstance(message, Decision):
                bands[grid].amend(message)
                has_events = True
                if annotations and not isinstance(message, Airtime):
                    annotations.amend(message)
                continue
            if grid not in bands:
                if len(bands) == _MAX_BANDS:
                    raise InputError(f"{args.log} has more than the limit of {_MAX_BANDS} bands; give a part of it")
                bands[grid] = Occupancy(grid)
            row = bands[grid].add(message)
            if export:
                annotations = annotations or Annotations(grid, message.run_id)
                annotations.add(grid, message, row)
        if export and annotations:
            export.write(annotations, tuned_hz, offset_hz, args.swap_iq)
            _log.info(f"Wrote {export.meta_path}, with the samples beside it.")
    if not has_events:
        _log.warning(
            "The log holds decisions alone, so users that came between two tests are missing from the report. "
            "A log from --events has them."
        )
    write_csv(table, list(occupancy_records(list(bands.values()))))
    plot_occupancy(list(bands.values()), plot)
    decisions = sum(band.intervals for band in bands.values())
    _log.info(f"Wrote {table} and {plot} from {format_count(decisions, 'decision')}.")


def _describes_recording(args: argparse.Namespace) -> bool:
    return args.swap_iq or any(given is not None for given in (args.format, args.sample_rate, args.tuned, args.offset))


def _hz(text: str | None, option: str) -> float | None:
    try:
        return None if text is None else parse_quantity("frequency_hz", text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
