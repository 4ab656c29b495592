"""``sdr-sense dashboard``."""

import argparse
import logging
import os
import signal
import sys
import threading

from sdr_sense.dashboard.feed import Feed
from sdr_sense.dashboard.monitor import Monitor
from sdr_sense.dashboard.server import Server

_POLL_S = 0.1

_log = logging.getLogger(__name__)


def main(args: argparse.Namespace) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    monitor, orphaned = Monitor(), threading.Event()
    with (
        Feed(args.endpoint, monitor, sensor_key=args.sensor_key, secret_key=args.secret_key) as feed,
        Server(args.host, args.port, monitor) as server,
    ):
        threading.Thread(target=server.serve_forever, args=(_POLL_S,), daemon=True).start()
        try:
            if args.for_parent:
                print(server.url, flush=True)
                threading.Thread(target=_wait_for_end_of_stdin, args=[orphaned], daemon=True).start()
            else:
                _log.info(f"Showing {args.endpoint} at {server.url}")
            if not server.on_loopback:
                _log.warning("The dashboard has no password: whoever can reach this port can read it.")
            while not orphaned.is_set():
                feed.pump()
        finally:
            server.shutdown()


def _wait_for_end_of_stdin(ended: threading.Event) -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    ended.set()
