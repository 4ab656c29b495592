"""``sdr-sense run``."""

import argparse
import gc
import logging
import sys
from contextlib import ExitStack, suppress

from sdr_sense.cli.console import spool_stderr, spooled_stdout, still_working
from sdr_sense.cli.last_resort import exit_if_stuck
from sdr_sense.cli.options import settings_layers, stop_on_signals
from sdr_sense.cli.own_dashboard import own_dashboard
from sdr_sense.errors import Stopped
from sdr_sense.settings.reading import load_settings, nest
from sdr_sense.stream.messages import Decision

_log = logging.getLogger(__name__)


def main(args: argparse.Namespace) -> None:
    layers = [nest("run.pace", True if args.dashboard else None), *settings_layers(args)]
    should_stop = stop_on_signals()
    load_settings(layers)  # report a mistake before the numeric libraries take their time to load
    spool_stderr(should_stop)

    gc.disable()  # importing makes many objects and no garbage
    from sdr_sense.cli.summary import Summary
    from sdr_sense.cli.views import choose_view
    from sdr_sense.engine.loop import Engine
    from sdr_sense.radios.opening import open_source

    gc.freeze()
    gc.enable()
    with suppress(Stopped):
        with exit_if_stuck() as vigil, ExitStack() as outputs, still_working() as waiting:
            source = open_source(layers, should_stop)
            vigil.overdue_s = source.radio.overdue_s
            waiting.describe(source.radio.describe_wait)
            with Engine(source) as engine:  # the radio closes before anything waits for a reader
                if args.dashboard:
                    url = outputs.enter_context(own_dashboard(engine.publish_locally(), args.port))
                    _log.info(f"The dashboard is at {url}")
                outputs.enter_context(spooled_stdout(not source.radio.clock.paced, should_stop))
                show = outputs.enter_context(choose_view(args.json, engine.intervals))
                summary = Summary(engine)
                gc.freeze()  # a full collection of the libraries' objects would outlast an interval
                for message in engine.messages():
                    if isinstance(message, Decision):
                        waiting.end()
                        show(message)
                    summary.add(message)
        print(summary.text(), file=sys.stderr)
