"""``sdr-sense bands``."""

import argparse
from collections.abc import Sequence

import msgspec

from sdr_sense.cli.tables import print_table
from sdr_sense.settings.bands import NamedBand, band_named, named_bands
from sdr_sense.settings.units import format_hz, format_range_hz, format_s


def main(args: argparse.Namespace) -> None:
    if args.json:
        plans = {name: _as_table(band) for name, band in named_bands().items()}
        print(msgspec.json.encode(plans if args.name is None else _as_table(band_named(args.name))).decode())
    elif args.name is None:
        print_table([("Name", "Channels", "Range", "What it is"), *(_row(*named) for named in named_bands().items())])
    else:
        _describe(band_named(args.name))


def _as_table(band: NamedBand) -> dict[str, object]:
    return {"title": band.title, "channels": band.channels(), "defaults": band.defaults}


def _row(name: str, band: NamedBand) -> Sequence[str]:
    channels = band.channels()
    widths = " or ".join(map(format_hz, sorted({channel.width_hz for channel in channels})))
    low_hz = min(channel.center_hz - channel.width_hz / 2 for channel in channels)
    high_hz = max(channel.center_hz + channel.width_hz / 2 for channel in channels)
    return name, f"{len(channels)} of {widths}", format_range_hz(low_hz, high_hz), band.title


def _describe(band: NamedBand) -> None:
    print(f"{band.title}. On a radio that tunes, the default interval is {format_s(band.hopping_interval_s)}.")
    for table, values in band.defaults.items():
        for key, value in values.items():
            print(f"{table}.{key} = {msgspec.json.encode(value).decode()}")
    rows = [(str(i), c.name, format_hz(c.center_hz), format_hz(c.width_hz)) for i, c in enumerate(band.channels())]
    print_table([("Index", "Name", "Centre", "Width"), *rows])
