"""Runs an emulated radio: its options, its two loopback servers, and the commands of its control socket."""

import argparse
import json
import shlex
import socket
import socketserver
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from io import BufferedReader
from typing import Any, Generic, TypeVar, get_args

import msgspec
import numpy as np
from air import NOISE_PER_HZ, Air, Wiring
from device import Device

from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios.plans import live_plan
from sdr_sense.radios.sim.broadcast import signal_width_hz
from sdr_sense.radios.sim.kernels import ROLLOFF
from sdr_sense.radios.sim.scene import Scene, Source, band_scene
from sdr_sense.settings.bands import named_bands
from sdr_sense.settings.reading import load_settings
from sdr_sense.settings.schema import Decibels, Frequency, Probability, Rate, SimSettings, Waveform
from sdr_sense.settings.units import from_db

_D = TypeVar("_D", bound=Device)
_EPOCH_S = 0.5
_MIN_SNR_DB = 10.0
_FILL = 0.8


class _Signal(msgspec.Struct, forbid_unknown_fields=True):
    """Fills 80% of a channel. The SNR is over that channel's usual noise."""

    center_hz: Frequency
    width_hz: Rate
    snr_db: Decibels
    waveform: Waveform = "noise"
    idle_probability: Probability = 0.0
    persistence: Probability = 1.0
    file: str | None = None
    """Samples in cf32 to repeat in place of the waveform, at ``rate_hz``."""
    rate_hz: Rate = 1e6

    def source(self) -> Source:
        power = NOISE_PER_HZ * self.width_hz * from_db(self.snr_db)
        width_hz = signal_width_hz(self.waveform, self.width_hz, _FILL)
        source = Source(self.center_hz, width_hz, power, self.waveform, self.idle_probability, self.persistence)
        if self.file is None:
            return source
        played = np.fromfile(self.file, np.complex64)
        return replace(source, width_hz=self.rate_hz * (1 + ROLLOFF), played=played / played.std())


class _AirCommand(msgspec.Struct, forbid_unknown_fields=True):
    sources: list[_Signal] | None = None
    noise_db: Decibels | None = None
    wiring: Wiring | None = None


def common_options(description: str, port: int, models: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--port", type=int, default=port, help="the radio's port on 127.0.0.1; 0 picks a free one")
    parser.add_argument("--control-port", type=int, default=port + 1, help="the control port; 0 picks a free one")
    parser.add_argument("--model", choices=models, default=models[0], help="the kind of radio")
    parser.add_argument("--wiring", choices=get_args(Wiring), default="antenna", help="what RX is connected to")
    parser.add_argument("--band", choices=list(named_bands()), help="a named plan, in place of the next three options")
    parser.add_argument("--center", type=float, default=915e6, help="the centre of the band on the air, in Hz")
    parser.add_argument("--channels", type=int, default=16, help="its number of channels")
    parser.add_argument("--channel-width", type=float, default=100e3, help="their width, in Hz")
    parser.add_argument("--seed", type=int, default=0, help="seeds the signals and the noise")
    return parser


class Bench(Generic[_D]):
    """Holds the device, which ``reset`` replaces by a new one."""

    def __init__(self, options: argparse.Namespace, power_up: Callable[[str, Scene], _D]) -> None:
        self._options, self._power_up = options, power_up
        self.device = self._new_device(options.model)
        self.device.air.warm_up()

    def serve(self, talk: Callable[[_D, socket.socket, BufferedReader], None], command: Callable[[int], str]) -> None:
        """Serve until interrupted. ``command`` gives the start of the sensor's command line for a port."""
        options = self._options
        sys.setswitchinterval(0.0005)  # one connection's rendering must not hold up another's reply
        radio = _listen(options.port, lambda link, lines: talk(self.device, link, lines))
        control = _listen(options.control_port, self._obey)
        threading.Thread(target=control.serve_forever, daemon=True).start()
        port, control_port = radio.server_address[1], control.server_address[1]
        band = f"--center {options.center:.0f} --channels {options.channels} --channel-width {options.channel_width:g}"
        band = f"--band {options.band}" if options.band else band
        front_end = " --front-end analog" if options.wiring == "mixer" else ""
        print(f"Radio on 127.0.0.1:{port}, control on 127.0.0.1:{control_port}. Run the sensor with:")
        print(f"{command(port)} {band}{front_end}", flush=True)
        with suppress(KeyboardInterrupt):
            radio.serve_forever()

    def _new_device(self, model: str) -> _D:
        options = self._options
        band = ChannelPlan.even(options.center, options.channels, options.channel_width)
        if options.band:
            band = live_plan(load_settings([{"band": {"plan": options.band}}]))[1]
        settings = SimSettings(noise_dbfs=0.0)
        lively = band_scene(band, settings, _MIN_SNR_DB, _EPOCH_S, options.seed)
        scale = NOISE_PER_HZ / lively.noise_per_hz
        sources = [replace(source, power=source.power * scale) for source in lively.sources]
        device = self._power_up(model, Scene(sources, NOISE_PER_HZ, _EPOCH_S, options.seed))
        device.air.change(wiring=options.wiring)
        return device

    def _obey(self, link: socket.socket, lines: BufferedReader) -> None:
        for line in lines:
            try:
                answer = self._answer(**json.loads(line))
            except (ValueError, TypeError, KeyError, OSError, msgspec.ValidationError) as error:
                answer = {"error": f"{type(error).__name__}: {error}"}
            link.sendall(json.dumps(answer).encode() + b"\n")

    def _answer(self, command: str, **fields: Any) -> dict[str, Any]:
        match command:
            case "wire":
                return {"samples": self.device.wire()}
            case "air":
                _change_air(self.device.air, msgspec.convert(fields, _AirCommand))
            case "fault":
                self.device.queue_fault(fields["kind"], int(fields.get("count", 1)), int(fields.get("every", 1)))
            case "stall":
                self.device.flowing.clear()
            case "resume":
                self.device.flowing.set()
            case "reset":
                self.device.flowing.set()
                self.device = self._new_device(fields.get("model", self._options.model))
            case _ if command != "state":
                raise ValueError(f"unknown command {command!r}")
        return self.device.state()


def sensor_command(radio: str) -> str:
    return shlex.join([sys.executable, "-m", "sdr_sense", "run", "--radio", radio])


def _change_air(air: Air, command: _AirCommand) -> None:
    old = air.setup.scene
    sources = old.sources if command.sources is None else [signal.source() for signal in command.sources]
    noise_per_hz = old.noise_per_hz if command.noise_db is None else NOISE_PER_HZ * from_db(command.noise_db)
    air.change(scene=Scene(sources, noise_per_hz, old.epoch_s, old.seed), wiring=command.wiring or air.setup.wiring)


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 64


def _listen(port: int, talk: Callable[[socket.socket, BufferedReader], None]) -> _Server:
    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with suppress(ConnectionError), self.request.makefile("rb") as lines:
                talk(self.request, lines)

    try:
        return _Server(("127.0.0.1", port), Handler)
    except OSError as error:
        sys.exit(f"cannot listen on 127.0.0.1:{port}: {error.strerror}")
