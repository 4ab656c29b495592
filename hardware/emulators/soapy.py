"""An emulated SoapySDR radio: builds the driver module, and serves it on 127.0.0.1."""

import shlex
import socket
import struct
import sys
from io import BufferedReader

import numpy as np
from bench import Bench, common_options, sensor_command
from soapy_build import BuildError, environment
from soapy_device import RX, SoapyDevice
from soapy_models import MODELS
from soapy_streams import RxStream, TxStream


class _Connection:
    """The driver module opens one for the device and one for each stream."""

    def __init__(self, device: SoapyDevice, lines: BufferedReader) -> None:
        self._device, self._lines = device, lines
        self._stream: RxStream | TxStream | None = None

    def run(self, link: socket.socket) -> None:
        try:
            for line in self._lines:
                self._device.flowing.wait()
                try:
                    failed, answer = False, self._answer(line.decode().split())
                except ValueError as error:
                    self._device.counters["refused"] += 1
                    failed, answer = True, error
                if not isinstance(answer, bytes):
                    answer = str(int(answer) if isinstance(answer, bool) else answer).encode()
                link.sendall(struct.pack("=II", failed, len(answer)) + answer)
        finally:
            self._close()

    def _answer(self, words: list[str]) -> object:
        device = self._device
        match words, self._stream:
            case ["setup", direction], None:
                receives = int(direction) == RX
                self._stream = RxStream(device) if receives else TxStream(device)
                device.counters["streams"] += 1
                return self._stream.packet
            case ["activate", on], RxStream() as stream:
                stream.activate(bool(int(on)))
            case ["activate", _], TxStream():
                pass
            case ["read", timeout_us], RxStream() as stream:
                return stream.read(int(timeout_us) / 1e6)
            case ["write", count, ends_burst, timeout_us], TxStream() as sink:
                data = self._lines.read(8 * int(count))
                return sink.write(np.frombuffer(data, np.complex64), bool(int(ends_burst)), int(timeout_us) / 1e6)
            case ["status", timeout_us], TxStream() as sink:
                return sink.status(int(timeout_us) / 1e6)
            case ["close"], _:
                self._close()
            case _:
                return device.answer(words)
        return ""

    def _close(self) -> None:
        """Closing a TX stream does not end its burst."""
        self._device.counters["streams"] -= self._stream is not None
        self._stream = None


def main() -> None:
    options = common_options("Emulate a SoapySDR radio on 127.0.0.1.", 30433, list(MODELS)).parse_args()
    try:
        variables = " ".join(f"{name}={shlex.quote(value)}" for name, value in environment().items())
    except BuildError as error:
        sys.exit(str(error))
    Bench(options, SoapyDevice).serve(
        lambda device, link, lines: _Connection(device, lines).run(link),
        lambda port: f"{variables} {sensor_command(f'soapy:driver=emulated,port={port}')}",
    )


if __name__ == "__main__":
    main()
