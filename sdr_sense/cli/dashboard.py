"""``sdr-sense dashboard``."""

import argparse
import logging
import signal
import threading

from sdr_sense.dashboard.monitor import Monitor
from sdr_sense.dashboard.server import Server
from sdr_sense.stream.diagnosis import ExplainingSubscriber

_POLL_S = 0.1
_log = logging.getLogger(__name__)


def main(args: argparse.Namespace) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    monitor = Monitor()
    with (
        ExplainingSubscriber(args.endpoint, sensor_key=args.sensor_key, secret_key=args.secret_key) as stream,
        Server(args.host, args.port, monitor) as server,
    ):
        threading.Thread(target=server.serve_forever, args=(_POLL_S,), daemon=True).start()
        try:
            _log.info(f"Showing {args.endpoint} at {server.url}")
            if not server.on_loopback:
                _log.warning("The dashboard has no password: whoever can reach this port can read it.")
            while True:
                decision = stream.receive(_POLL_S)
                while (withdrawal := stream.wait_for_withdrawal(0)) is not None:
                    monitor.withdraw(withdrawal)
                monitor.update(decision, stream.status, stream.health)
        finally:
            server.shutdown()
