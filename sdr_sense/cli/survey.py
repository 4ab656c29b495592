"""``sdr-sense survey``."""

import argparse
import textwrap
from pathlib import Path
from statistics import median

from sdr_sense.cli.options import settings_layers, stop_on_signals
from sdr_sense.cli.progress import progress_display
from sdr_sense.cli.tables import print_table
from sdr_sense.errors import InputError, RunError, Stopped
from sdr_sense.files import atomic_write, printable, require_writable, write_text
from sdr_sense.settings.reading import read_toml
from sdr_sense.settings.units import format_hz, format_s, parse_quantity
from sdr_sense.survey.conduct import Result, conduct
from sdr_sense.survey.traffic import Traffic
from sdr_sense.survey.writing import outlook, recommendations, settings_text

_COLUMNS = 110
_RESOLVED_TICKS = 3  # a shorter burst is measured only as being short


def main(args: argparse.Namespace) -> None:
    plot = args.plot or args.out.with_name(args.out.stem + ".png")
    require_writable(args.out, plot)
    if plot == args.out:
        raise InputError("--out and --plot must name different files")
    earlier = _earlier_settings(args.out)
    duration_s = parse_quantity("duration_s", args.listen)
    try:
        with progress_display() as progress:
            result = conduct(settings_layers(args), duration_s, stop_on_signals(), progress)
    except Stopped:
        raise RunError(f"interrupted; {args.out} was not touched") from None
    kept = _keep(earlier, args.out)
    write_text(args.out, settings_text(result))
    from sdr_sense.survey.plot import draw  # slow to import

    draw(result, plot)
    _print(result)
    print(f"\nWrote {args.out} and {plot}.{kept} Next: sdr-sense run {args.out}")


def _earlier_settings(path: Path) -> bytes:
    if not path.exists():
        return b""
    try:
        read_toml(path)
    except InputError:
        raise InputError(f"{path} exists and holds no settings; give --out another name") from None
    return path.read_bytes()


def _keep(earlier: bytes, path: Path) -> str:
    if not earlier:
        return ""
    backup = path.with_name(path.name + ".bak")
    with atomic_write(backup) as file:
        file.write(earlier)
    return f" The earlier settings are in {backup}."


def _print(result: Result) -> None:
    plan = result.source.plan
    rows = [("Channel", "Centre", "Floor", "Level", "Busy", "Bursts", "Burst", "Gap", "Longest gap")]
    for index, channel in enumerate(result.traffic):
        level_db, bursts_s, gaps_s = channel.level_db(), channel.bursts_s(), channel.gaps_s()
        rows.append(
            (
                plan.label(index),
                format_hz(float(plan.centers_hz[index])),
                f"{channel.floor_dbfs:.1f} dBFS",
                "-" if level_db is None else f"{level_db:.1f} dB",
                f"{channel.occupancy():.1%}",
                str(len(bursts_s)),
                _length(median(bursts_s), channel) if bursts_s else "-",
                _length(median(gaps_s), channel) if gaps_s else "-",
                _length(max(gaps_s), channel) if gaps_s else "-",
            )
        )
    print_table(rows)
    print("\nThe level is over the floor, while busy. Burst and gap are medians, of those heard from start to end.")
    for paragraph in result.flaws or ["No spur, DC spike, image, clipping or doubtful floor was found."]:
        print("\n" + textwrap.fill(printable(paragraph), _COLUMNS))
    print()
    print_table([(name, str(value).lower()) for name, (value, _) in recommendations(result).items()])
    print(textwrap.fill(outlook(result), _COLUMNS))


def _length(length_s: float, channel: Traffic) -> str:
    shortest_s = _RESOLVED_TICKS * channel.tick_s
    return f"under {format_s(shortest_s)}" if length_s < shortest_s else format_s(length_s)
