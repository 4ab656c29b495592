"""``sdr-sense calibrate``."""

import argparse
import signal
import sys
from contextlib import ExitStack

from msgspec.structs import replace

from sdr_sense.calibration import procedure
from sdr_sense.calibration.bench import Bench, BuiltInBench, ManualBench, Prompt, TransmitterBench
from sdr_sense.calibration.effective import effective
from sdr_sense.calibration.file import Calibration, save
from sdr_sense.cli.options import settings_layers, stop_on_signals
from sdr_sense.cli.progress import progress_display
from sdr_sense.detectors.features.pilot import CHANNEL_HZ
from sdr_sense.engine.assembly import build_front_end, conditions
from sdr_sense.errors import InputError, RunError, Stopped
from sdr_sense.files import require_writable
from sdr_sense.frontends.features import measure_spurs
from sdr_sense.frontends.probes import probe_for
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.radios.opening import Source, open_live_radio, open_source
from sdr_sense.settings.reading import nest
from sdr_sense.settings.schema import RadioSettings
from sdr_sense.settings.units import format_count

_OVERRIDES = [nest("sensing.min_signal_dbm", None), nest("calibration.file", None), nest("noise.floor_dbfs", None)]
_GENERATOR_RATE_HZ = 2.4e6


def main(args: argparse.Namespace) -> None:
    plot = args.plot or args.out.with_name(args.out.stem + ".png")
    require_writable(args.out, plot)
    if plot == args.out:
        raise InputError("--out and --plot must name different files")
    should_stop = stop_on_signals()
    try:
        with progress_display() as progress:
            source = open_source([*settings_layers(args), *_OVERRIDES], should_stop)
            wiring: Prompt = _ask if source.radio.traits.has_connector and not args.yes else lambda _: None
            result = run_bench(source, wiring, progress)
    except (Stopped, KeyboardInterrupt):
        raise RunError(f"interrupted; {args.out} was not touched") from None
    report = _report(result.calibration, source)
    save(result.calibration, args.out)
    from sdr_sense.calibration.plot import draw

    draw(result, plot)
    print(f"{report}\nWrote {args.out} and {plot}.")


def run_bench(source: Source, prompt: Prompt, progress: procedure.Progress) -> procedure.Result:
    """Calibrate a source, and close it. Every transmitter is switched off on the way out."""
    settings, radio = source.settings, source.radio
    with ExitStack() as radios:
        radios.enter_context(radio)
        bench = _bench(source, prompt, radios)
        bench.terminate()
        if settings.radio.gain_db is None:  # a load says nothing of the headroom needed
            gain_db = radio.nominal_gain_db(source.plan.center_hz)
            settings = replace(settings, radio=replace(settings.radio, gain_db=gain_db))
        # A calibration holds for any interval, but a front end is built for one, with room for the radio's delays.
        interval_s = max(source.interval_s, 10.0) if radio.traits.has_connector else source.interval_s
        source = Source(radio, settings, source.plan, interval_s)
        front = build_front_end(source)
        budget_s = min(settings.calibration.signal_s, 0.9 * radio.preview_s())
        seeks_pilots = (
            "atsc" in settings.detect.features or source.plan.narrowest_hz == source.plan.widest_hz == CHANNEL_HZ
        )
        spurs = (
            measure_spurs(front, settings.detect.error_ppm, budget_s)
            if seeks_pilots and isinstance(front, Windowed)
            else []
        )
        result = procedure.calibrate(
            probe_for(front), bench, conditions(source, front), budget_s, settings.calibration.signal_dbm, progress
        )
        result.calibration.spurs = spurs
        return result


def _bench(source: Source, prompt: Prompt, radios: ExitStack) -> Bench:
    settings, radio, band = source.settings.calibration, source.radio, source.plan
    analog, signal_name = source.settings.sensing.front_end == "analog", (settings.signal or "").lower()
    if radio.generator is not None:
        return BuiltInBench(band, radio.generator, signal_name != "none")
    if signal_name in ("", "none"):
        if radio.traits.has_connector and not signal_name:
            choices = "manual or another radio" if analog else "tx, manual or another radio"
            print(f"Measuring noise only. For responses too, give --signal: {choices}.", file=sys.stderr)
        return Bench(band, prompt)
    if not radio.traits.has_connector:
        raise InputError("a recording gives noise only; leave --signal out")
    if signal_name == "manual":
        return ManualBench(band, prompt, _ask)
    if signal_name == "tx":
        if analog:
            raise InputError("the transmitter is busy with the mixer; give --signal manual, or another radio")
        return TransmitterBench(band, prompt, radio, None, settings.tx_gain_db)
    if not signal_name.startswith(("pluto:", "soapy:")) or settings.signal == source.settings.radio.device:
        raise InputError(f"--signal takes none, tx, manual, or another pluto: or soapy: radio, not {settings.signal!r}")
    generator = radios.enter_context(open_live_radio(RadioSettings(device=settings.signal or "")))
    rate_hz = generator.set_sample_rate(max(_GENERATOR_RATE_HZ, band.widest_hz))
    if generator.traits.transmits_in_bursts:
        raise InputError("a second radio must be a Pluto, which repeats a tone by itself; or give --signal manual")
    return TransmitterBench(band, prompt, generator, rate_hz, settings.tx_gain_db)


def _ask(request: str) -> None:
    print(f"{request} Then press Enter.", file=sys.stderr, flush=True)
    handlers = {number: signal.signal(number, signal.default_int_handler) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        if not sys.stdin.readline():
            raise InputError("the bench needs an answer, but standard input has ended; --yes says that it is wired")
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _report(calibration: Calibration, source: Source) -> str:
    audible = effective(calibration, replace(source.settings.sensing, min_signal_dbm=None)).audible
    what = "noise and responses" if calibration.known_signal else "noise only"
    lines = [f"Measured {what} in {format_count(len(audible), 'channel')} from {calibration.signal_s:.1f} s of signal."]
    if not audible.all():
        lines.append(
            f"The rig cannot hear channels {[i for i, ok in enumerate(audible) if not ok]}; they will stay unknown."
        )
    if calibration.spurs:
        lines.append(f"{len(calibration.spurs)} spur(s) lie where an ATSC pilot could, and will be allowed for.")
    for check in calibration.linearity:
        verdict = (
            "linear"
            if check.linear
            else f"NOT LINEAR, worst for tones {check.worst_group} and channel {check.worst_channel}"
        )
        spur = "none seen" if check.spur_db <= -60 else f"{check.spur_db:.0f} dB"
        lines.append(f"Groups of {check.size}: gain error {check.gain_error_db:+.2f} dB, spurs {spur}: {verdict}.")
    if calibration.trusted_group is not None:
        lines.append(f"The largest group that can be trusted has {calibration.trusted_group} channel(s).")
    return "\n".join(lines)
