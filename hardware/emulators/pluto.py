"""An emulated ADALM-Pluto: a server of libiio's network protocol, IIOD, on 127.0.0.1."""

import errno
import socket
import time
from io import BufferedReader

import numpy as np
from bench import Bench, common_options, sensor_command
from pluto_context import DEVICE_IDS, RX, TX, Key
from pluto_device import MODELS, Pluto
from pluto_dma import RxQueue

_USB_SAMPLES_PER_S = 6e6
_MAX_BLOCK_SAMPLES = 1 << 22


class _Connection:
    """libiio opens one for the context and one for each buffer."""

    def __init__(self, pluto: Pluto, lines: BufferedReader) -> None:
        self._pluto, self._lines = pluto, lines
        self._queue: RxQueue | None = None
        self._mask = ""
        self._transmits = self._cyclic = False

    def run(self, link: socket.socket) -> None:
        try:
            for line in self._lines:
                self._pluto.flowing.wait()
                words = line.decode().split()
                if words == ["EXIT"]:
                    return
                try:
                    reply = self._answer(words, link) if words else b""
                except ConnectionError:
                    raise
                except OSError as error:
                    self._pluto.counters["refused"] += 1
                    reply = _number(-(error.errno or errno.EIO))
                link.sendall(reply)
        finally:
            self._close()

    def _answer(self, words: list[str], link: socket.socket) -> bytes:
        pluto = self._pluto
        match words:
            case ["PRINT"]:
                pluto.counters["connections"] += 1
                return _text(pluto.xml)
            case ["VERSION"]:
                return b"0.25.emulate\n"
            case ["TIMEOUT", milliseconds]:
                pluto.timeout_s = int(milliseconds) / 1e3
            case ["READ", device, *place, name]:
                return _text(pluto.read(_key(device, place, name)) + "\0")
            case ["WRITE", device, *place, name, size]:
                pluto.write(_key(device, place, name), self._lines.read(int(size)).decode().strip("\0\n "))
                return _number(int(size))
            case ["SET", device, "BUFFERS_COUNT", count] if int(count) > 0:
                if DEVICE_IDS.get(device) == RX:
                    _refuse_if(pluto.rx_queue is not None, errno.EBUSY)
                    pluto.kernel_buffers = int(count)
            case ["OPEN", device, samples, mask, *cyclic]:
                self._open(DEVICE_IDS.get(device), int(samples), mask, bool(cyclic))
            case ["CLOSE", _]:
                self._close()
            case ["READBUF", _, size]:
                return self._read_block(int(size))
            case ["WRITEBUF", _, size] if self._transmits:
                link.sendall(_number(0))
                data = self._lines.read(int(size))
                codes = np.frombuffer(data[: len(data) // 4 * 4], "<i2") & ~0xF  # the converter takes the top 12 bits
                time.sleep(len(codes) / 2 / _USB_SAMPLES_PER_S)
                pluto.push((codes / np.float32(2**15)).view(np.complex64), self._cyclic)
                return _number(len(data))
            case _:
                return _number(-errno.EINVAL)
        return _number(0)

    def _open(self, device: str | None, samples: int, mask: str, cyclic: bool) -> None:
        pluto = self._pluto
        _refuse_if(device not in (RX, TX) or not int(mask, 16) or not samples, errno.EINVAL)
        _refuse_if(samples > _MAX_BLOCK_SAMPLES, errno.ENOMEM)
        _refuse_if(pluto.fails("busy") or (pluto.tx_open if device == TX else pluto.rx_queue is not None), errno.EBUSY)
        if device == RX:
            self._queue, self._mask = pluto.open_rx(samples), mask
        else:
            _refuse_if(samples % 2 != 0, errno.EINVAL)
            pluto.tx_open = self._transmits = True
            self._cyclic = cyclic

    def _close(self) -> None:
        pluto = self._pluto
        if self._queue is not None:
            pluto.rx_queue = self._queue = None
        if self._transmits:
            pluto.air.transmitter.stop(pluto.air.now_s())
            pluto.tx_open = self._transmits = False

    def _read_block(self, size: int) -> bytes:
        pluto, air, queue = self._pluto, self._pluto.air, self._queue
        if queue is None:
            raise OSError(errno.EBADF, "no buffer is open")
        pluto.counters["reads"] += 1
        _refuse_if(pluto.fails("error"), errno.EIO)
        first = queue.next_block()
        full_s = max(air.now_s(), (first + queue.samples) / queue.rate_hz)
        if pluto.fails("timeout") or 0 < pluto.timeout_s < full_s - air.now_s():
            time.sleep(pluto.timeout_s)
            raise OSError(errno.ETIMEDOUT, "the block did not fill")
        air.sleep_until(full_s)
        if pluto.fails("overflow"):
            pluto.counters["overflows"] += 1
            queue.lose_samples()
        if pluto.loopback == 1:
            codes = air.transmitter.output(queue.rate_hz, first, queue.samples).view(np.float32) * 2**11
        else:
            codes = air.capture(queue.rate_hz, first, queue.samples)
        if pluto.fails("zeros"):
            codes[len(codes) // 2 :] = 0
        enabled = [index for index in range(2) if int(self._mask, 16) >> index & 1]
        pairs = codes.astype("<i2").reshape(-1, 2)
        data = (pairs if len(enabled) == 2 else pairs[:, enabled]).tobytes()[:size]
        if pluto.fails("short"):
            data = data[: len(data) // 8 * 4]
        air.sleep_until(full_s + queue.samples / _USB_SAMPLES_PER_S)
        return _number(len(data)) + f"{self._mask}\n".encode() + data + (_number(0) if len(data) < size else b"")


def _key(device: str, place: list[str], name: str) -> Key:
    return DEVICE_IDS.get(device, device), " ".join(place), name


def _refuse_if(condition: bool, code: int) -> None:
    if condition:
        raise OSError(code, errno.errorcode[code])


def _number(value: int) -> bytes:
    return b"%d\n" % value


def _text(value: str) -> bytes:
    return _number(len(value)) + value.encode() + b"\n"


def main() -> None:
    options = common_options("Emulate an ADALM-Pluto on 127.0.0.1.", 30431, MODELS).parse_args()
    Bench(options, Pluto).serve(
        lambda pluto, link, lines: _Connection(pluto, lines).run(link),
        lambda port: sensor_command(f"pluto:ip:127.0.0.1:{port}"),
    )


if __name__ == "__main__":
    main()
