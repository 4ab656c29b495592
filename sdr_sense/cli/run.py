"""``sdr-sense run``."""

import argparse
import gc
import sys
from contextlib import suppress

from sdr_sense.cli.options import settings_layers, stop_on_signals
from sdr_sense.settings.reading import load_settings


def main(args: argparse.Namespace) -> None:
    should_stop = stop_on_signals()
    layers = settings_layers(args)
    load_settings(layers)  # report a mistake before the numeric libraries take their time to load

    gc.disable()  # importing makes many objects and no garbage
    from sdr_sense.cli.summary import Summary
    from sdr_sense.cli.views import choose_view
    from sdr_sense.engine.loop import Sensor
    from sdr_sense.engine.source import open_source
    from sdr_sense.frontends.sampler import Stopped

    gc.freeze()
    gc.enable()
    with suppress(Stopped), Sensor(open_source(layers), should_stop) as sensor:
        summary = Summary(sensor)
        with choose_view(args.json, sensor.intervals) as show:
            gc.freeze()  # a full collection of the libraries' objects would outlast an interval
            for decision in sensor.decisions():
                show(decision)
                summary.add(decision)
        print(summary.text(), file=sys.stderr)
