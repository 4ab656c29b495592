"""``sdr-sense fuse``."""

import argparse

from sdr_sense.cli.options import stop_on_signals
from sdr_sense.errors import InputError
from sdr_sense.fusion.service import MAX_SENSORS, Upstream, serve
from sdr_sense.settings.reading import load_settings
from sdr_sense.settings.schema import StreamSettings
from sdr_sense.settings.units import parse_quantity
from sdr_sense.stream.endpoints import complete_endpoint
from sdr_sense.stream.keys import is_local

_REMOTE_MARGIN_S = 2e-3  # what NTP keeps to on a local network
_LARGEST_MARGIN_S = 60.0


def main(args: argparse.Namespace) -> None:
    endpoints = list(map(complete_endpoint, args.endpoints))
    stream = _stream_settings(args)
    _require_distinct(endpoints, complete_endpoint(stream.publish))
    if args.quorum is not None and not 1 <= args.quorum <= len(endpoints):
        raise InputError(f"--quorum must be from 1 to the {len(endpoints)} sensors given, not {args.quorum}")
    margin_s = None if args.clock_margin is None else parse_quantity("clock_margin_s", args.clock_margin)
    if margin_s is not None and not 0 <= margin_s <= _LARGEST_MARGIN_S:
        raise InputError(f"--clock-margin must be from 0 to {_LARGEST_MARGIN_S:g} s")
    upstreams = [
        Upstream(endpoint, _margin_s(endpoint, margin_s), key, None if key is None else args.secret_key)
        for endpoint, key in zip(endpoints, _sensor_keys(args), strict=True)
    ]
    serve(upstreams, stream, args.quorum, stop_on_signals())


def _margin_s(endpoint: str, given_s: float | None) -> float:
    if given_s is not None:
        return given_s
    return 0.0 if is_local(endpoint) else _REMOTE_MARGIN_S


def _stream_settings(args: argparse.Namespace) -> StreamSettings:
    """One key pair serves towards the sensors and towards the subscribers, whichever use CURVE."""
    given = {name.removeprefix("stream."): value for name, value in vars(args).items() if name.startswith("stream.")}
    if given["allowed_keys"] or not args.sensor_key:
        given["secret_key"] = args.secret_key
    return load_settings([{"stream": {key: value for key, value in given.items() if value is not None}}]).stream


def _sensor_keys(args: argparse.Namespace) -> list[str | None]:
    keys, sensors = args.sensor_key or ["none"], len(args.endpoints)
    if len(keys) not in (1, sensors):
        raise InputError(f"give --sensor-key once for all sensors, or once for each of the {sensors}, in their order")
    if args.sensor_key and args.secret_key is None:
        raise InputError("--sensor-key needs --secret-key, which is this program's own")
    return [None if key.lower() == "none" else key for key in keys * (sensors // len(keys))]


def _require_distinct(endpoints: list[str], own: str) -> None:
    if len(endpoints) > MAX_SENSORS:
        raise InputError(f"{len(endpoints)} sensors are more than the limit of {MAX_SENSORS}")
    seen = {own.replace("://localhost:", "://127.0.0.1:"): "is where this would publish; give another --publish"}
    for endpoint in endpoints:
        address = endpoint.replace("://localhost:", "://127.0.0.1:")
        if address in seen:
            raise InputError(f"{endpoint} {seen[address]}")
        seen[address] = "is given twice"
