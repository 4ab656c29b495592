"""Every command's arguments. An option whose destination has a dot sets that setting."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sdr_sense import __version__
from sdr_sense.settings.units import is_unit

_ENDPOINT = "tcp://127.0.0.1:5556"
_ENDS_IN_NUMBER = re.compile(r"([-\w.=]+=)?[+-]?[\d.,]+")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -3dB is a value and not an option


def join_units(words: Sequence[str] | None) -> list[str]:
    """A shell takes ``915 MHz`` for two words. Make them one, unless the second names a file."""
    joined: list[str] = []
    for word in sys.argv[1:] if words is None else words:
        if joined and _ENDS_IN_NUMBER.fullmatch(joined[-1]) and is_unit(word) and not os.path.isfile(word):
            joined[-1] += word
        else:
            joined.append(word)
    return joined


def _path(text: str) -> Path:
    """A shell leaves ``~`` alone within quotes, and after an equals sign."""
    return Path(os.path.expanduser(text))


def build_parser() -> argparse.ArgumentParser:
    """The parser for ``sdr-sense``."""
    parser = _Parser(prog="sdr-sense", description="Sense a band and publish its idle channels over ZeroMQ.")
    parser.add_argument("--version", action="version", version=f"sdr-sense {__version__}")
    parser.set_defaults(runs_until_stopped=False)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, **defaults: Any) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        subparser.set_defaults(**defaults)
        return subparser

    _run(command("run", "sense a band; with no options, a simulated one", runs_until_stopped=True))
    _listen(command("listen", "print the decisions of a running sensor", runs_until_stopped=True))
    _survey(command("survey", "listen to a band, describe it, and recommend settings"))
    _bands(command("bands", "list the named channel plans"))
    _fuse(command("fuse", "combine several sensors into one stream", runs_until_stopped=True))
    _plan(command("plan", "plan one interval of a problem given as JSON"))
    _doctor(command("doctor", "check a radio and say what to change"))
    _calibrate(command("calibrate", "measure a rig's noise and responses"))
    _evaluate(command("evaluate", "compare ways of sensing by Monte Carlo"))
    _reproduce(command("reproduce", "redo the paper's experiments"))
    _dashboard(command("dashboard", "serve a live page and Prometheus metrics", runs_until_stopped=True))
    _report(command("report", "turn a history, or a log of decisions, into a plot and CSV"))
    _init(command("init", "write a commented settings file"))
    _examples(command("examples", "copy the example settings and programs into a folder"))
    _emulate(command("emulate", "serve an emulated radio on this machine", runs_until_stopped=True))
    command("keygen", "make CURVE key pairs").add_argument("names", nargs="+", type=_path, metavar="NAME")
    command("schema", "print the JSON Schema of the messages")
    return parser


def _survey(parser: argparse.ArgumentParser) -> None:
    _radio_and_band(parser)
    add = parser.add_argument_group("survey").add_argument
    add("--out", type=_path, default=Path("survey.toml"), metavar="FILE", help="the settings to write (survey.toml)")
    add("--plot", type=_path, metavar="FILE.png", help="spectrum and waterfall (default: beside the settings)")
    add("--watch", dest="sensing.watch", action=argparse.BooleanOptionalAction, help="plan for the watch, or without")
    add("--duration", dest="listen", default="10s", metavar="TIME", help="how long to listen (default 10s)")
    add("--calibration", dest="calibration.file", metavar="FILE", help="from sdr-sense calibrate")


def _bands(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="show this plan's channels and defaults")
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")


def _doctor(parser: argparse.ArgumentParser) -> None:
    _radio_and_band(parser)
    parser.add_argument("--known", metavar="HZ", help="a steady signal that the radio must hear, such as 100.9M")
    parser.add_argument(
        "--report", type=_path, metavar="FILE", help="also sense for a while, and write all to this file"
    )


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"must be a whole number, not {text!r}")
    return int(text)


def _radio_and_band(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config",
        nargs="?",
        type=_path,
        metavar="CONFIG.toml",
        help="settings, a recording, or - for stdin",
    )
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help="any other setting")
    add = parser.add_argument_group("radio").add_argument
    add(
        "--radio",
        dest="radio.device",
        metavar="RADIO",
        help="sim (default), file:PATH, file:-, pluto:URI or soapy:ARGS",
    )
    add("--sample-rate", dest="radio.sample_rate_hz", metavar="HZ", help="default: chosen from the band")
    add(
        "--format", dest="radio.format", metavar="NAME", help="of a bare file or stdin: cu8, ci8, ci16_le, cf32_le, ..."
    )
    add("--gain", dest="radio.gain_db", metavar="DB", help="the receiver's gain (default auto: chosen at start)")
    add = parser.add_argument_group("band and sensing").add_argument
    add(
        "--band",
        dest="band.plan",
        metavar="NAME",
        help="a plan from sdr-sense bands, or a CSV file of channels",
    )
    add("--start", dest="band.start_hz", metavar="HZ", help="the band's lower edge")
    add("--stop", dest="band.stop_hz", metavar="HZ", help="the band's upper edge")
    add("--center", dest="band.center_hz", metavar="HZ", help="the band's centre, such as 915M or 2.4GHz")
    add("--channels", dest="band.channels", metavar="N", help="the number of channels")
    add("--channel-width", dest="band.channel_width_hz", metavar="HZ", help="such as 200k")
    add(
        "--front-end",
        dest="sensing.front_end",
        metavar="NAME",
        help="filterbank, digital, or analog (default for a grid on sim)",
    )
    add(
        "--interval",
        dest="sensing.interval_s",
        metavar="TIME",
        help="the time from one decision to the next (default 40ms; live 100ms)",
    )
    add("--min-snr", dest="sensing.min_snr_db", metavar="DB", help="the weakest signal over a channel's noise (6)")
    add("--detect", dest="detect.features", metavar="LIST", help="hear these below the noise: atsc, dvb-t, lte, lora")
    add("--seed", dest="run.seed", metavar="N", help="seed everything random")


def _run(parser: argparse.ArgumentParser) -> None:
    _radio_and_band(parser)
    add = parser.add_argument_group("run").add_argument
    add(
        "--policy",
        dest="sensing.policy",
        metavar="NAME",
        help="what to test: greedy (default), direct, fast, optimal, adaptive",
    )
    add("--intervals", dest="run.intervals", metavar="N", help="stop after N decisions")
    add("--duration", dest="run.duration_s", metavar="TIME", help="stop after this long, such as 30s or 5min")
    add("--pace", dest="run.pace", action=argparse.BooleanOptionalAction, help="follow the wall clock, or go flat out")
    add("--align", dest="run.align", action=argparse.BooleanOptionalAction, help="keep in step with other sensors")
    watch = "keep listening to granted channels, and withdraw one as soon as a user appears"
    add("--watch", dest="sensing.watch", action=argparse.BooleanOptionalAction, help=watch)
    add("--need", dest="sensing.need", metavar="N", help="grant at most N channels at a time, and guard those closely")
    add("--calibration", dest="calibration.file", metavar="FILE", help="from sdr-sense calibrate")
    add("--record", dest="run.record", metavar="PATH", help="save the samples as SigMF")
    add("--events", dest="run.events", metavar="PATH", help="append every decision and withdrawal, as lines of JSON")
    add("--history", dest="run.history", metavar="FILE", help="keep each channel's occupancy over time, for report")
    add(
        "--spectrum-csv",
        dest="run.spectrum_csv",
        metavar="FILE",
        help="append spectra in rtl_power's format",
    )
    add("--sensor-id", dest="stream.sensor_id", metavar="NAME", help="names this sensor in messages and in a history")
    add("--loop", dest="run.loop", action="store_const", const=True, help="play a recording over and over")
    add("--dashboard", action="store_true", help="also serve the live page; a recording then plays in real time")
    add("--port", type=_count, default=8080, metavar="N", help="the page's (default 8080; 0 picks a free one)")
    add("--json", action="store_true", help="one decision a line on stdout, and nothing else there")
    _stream(parser, secret_key_dest="stream.secret_key")


def _stream(parser: argparse.ArgumentParser, secret_key_dest: str) -> None:
    add = parser.add_argument_group("stream").add_argument
    add("--publish", dest="stream.publish", metavar="ENDPOINT", help=f"default {_ENDPOINT}; none opens no socket")
    add("--claims", dest="stream.claims", metavar="ENDPOINT", help="where a MAC announces its own transmissions")
    add("--gnuradio", dest="stream.gnuradio", metavar="ENDPOINT", help="also publish PDUs for GNU Radio")
    add("--secret-key", dest=secret_key_dest, metavar="FILE", help="switch CURVE on with this .key_secret")
    add(
        "--allowed-keys",
        dest="stream.allowed_keys",
        action="append",
        metavar="PATH",
        help="a .key, or a folder of them",
    )
    insecure = "publish beyond loopback without CURVE"
    add("--allow-insecure", dest="stream.allow_insecure", action="store_const", const=True, help=insecure)


def _fuse(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("endpoints", nargs="+", metavar="ENDPOINT", help="where each sensor publishes")
    add = parser.add_argument_group("fusion").add_argument
    add("--quorum", type=_count, metavar="N", help="do without missing sensors while N are left (default: need all)")
    add("--clock-margin", metavar="TIME", help="the most that a sensor's clock may be ahead (2ms; 0 on this machine)")
    add("--sensor-key", action="append", metavar="FILE", help="for CURVE, the .key of all sensors, or of each in turn")
    add("--sensor-id", dest="stream.sensor_id", default="fuse", metavar="NAME", help="goes into every message")
    _stream(parser, secret_key_dest="secret_key")


def _calibrate(parser: argparse.ArgumentParser) -> None:
    _radio_and_band(parser)
    add = parser.add_argument_group("calibration").add_argument
    add("--out", type=_path, required=True, metavar="FILE", help="the calibration to write")
    add("--plot", type=_path, metavar="FILE.png", help="its picture (default: beside it)")
    add("--signal", dest="calibration.signal", metavar="SOURCE", help="none (default if live), tx, manual or pluto:URI")
    add("--signal-dbm", dest="calibration.signal_dbm", metavar="DBM", help="the known signal's level at the input")
    add("--yes", action="store_true", help="the bench is wired already; do not ask")


def _workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workers", type=_count, metavar="N", help="processes (default: one for each core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def _evaluate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=_path, metavar="SCENARIO.toml")
    formats = parser.add_mutually_exclusive_group()
    formats.add_argument("--csv", action="store_true", help="print CSV in place of a table")
    formats.add_argument("--json", action="store_true", help="print JSON in place of a table")
    parser.add_argument("--plot", type=_path, metavar="FILE.png", help="draw the result too")
    _workers(parser)


def _reproduce(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=_path, required=True, metavar="DIR", help="where the plots and data go")
    parser.add_argument("--quick", action="store_true", help="fewer trials")
    _workers(parser)


def _subscription(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("endpoint", nargs="?", default=_ENDPOINT, metavar="ENDPOINT", help=f"default {_ENDPOINT}")
    parser.add_argument("--sensor-key", metavar="FILE", help="for CURVE, the sensor's .key")
    parser.add_argument("--secret-key", metavar="FILE", help="for CURVE, this subscriber's .key_secret")


def _dashboard(parser: argparse.ArgumentParser) -> None:
    _subscription(parser)
    parser.add_argument("--port", type=_count, default=8080, metavar="N", help="default 8080; 0 picks a free one")
    parser.add_argument("--for-parent", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--host", default="127.0.0.1", metavar="ADDRESS", help="where to serve (default 127.0.0.1)")


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=_path, metavar="FILE", help="from --history, --json or --events; - is stdin")
    parser.add_argument("--out", type=_path, default=Path("report"), metavar="DIR", help="default: report")
    times = "of a history: 2026-03-01, '2026-03-01 18:30' in UTC, or -2h for two hours ago"
    parser.add_argument("--from", dest="start", metavar="TIME", help=f"the start of the part to report, {times}")
    parser.add_argument("--to", dest="stop", metavar="TIME", help="its end; a date alone includes that day")
    parser.add_argument("--annotate", metavar="RECORDING", help="also write SigMF annotations for this recording")
    add = parser.add_argument_group("a recording whose metadata does not say").add_argument
    add("--format", metavar="NAME", help="cu8, ci8, ci16_le, cf32_le, ...")
    add("--sample-rate", metavar="HZ", help="as given to run")
    add("--tuned", metavar="HZ", help="where it was tuned (default: the centre of the log's band)")
    add("--offset", metavar="HZ", help="the run's radio.offset_hz")
    add("--swap-iq", action="store_true", help="if the run had radio.swap_iq")


def _init(parser: argparse.ArgumentParser) -> None:
    profiles = "sim (default), pluto, b210, x310, rtl-sdr, pluto-mixer or usrp-mixer"
    parser.add_argument("profile", nargs="?", default="sim", metavar="PROFILE", help=profiles)
    parser.add_argument("--radio", metavar="RADIO", help="the radio's address, in place of the profile's")
    parser.add_argument(
        "--out", type=_path, default=Path("sdr-sense.toml"), metavar="FILE", help="default sdr-sense.toml"
    )


def _examples(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=_path, default=Path("examples"), metavar="DIR", help="default: examples")


def _emulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("radio", type=str.lower, choices=["pluto"], help="an ADALM-Pluto")
    parser.add_argument("options", nargs=argparse.REMAINDER, help="such as --band NAME; --help here lists them")


def _listen(parser: argparse.ArgumentParser) -> None:
    _subscription(parser)
    parser.add_argument("--json", action="store_true", help="one decision a line")
    parser.add_argument("--count", type=_count, metavar="N", help="stop after N decisions")


def _plan(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=_path, metavar="PROBLEM.json")
    parser.add_argument("--policy", default="greedy", metavar="NAME", help="greedy (default), direct, fast or optimal")
    parser.add_argument("--json", action="store_true", help="print the plan as JSON")
