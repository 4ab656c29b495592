"""A picture of a calibration."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdr_sense.calibration.file import Calibration
from sdr_sense.calibration.linearity import GAIN_LIMIT_DB, SPUR_LIMIT_DB
from sdr_sense.calibration.procedure import Result
from sdr_sense.plotting import save_png

_FLOOR_DB = -45
_DB_PER_NEPER = 4.343


def draw(result: Result, path: Path) -> None:
    """Commanded B, estimated B, their difference, the noise, and the residuals of the held-out groups, as a PNG."""
    calibration = result.calibration
    figure = Figure(figsize=(13, 7.5) if calibration.known_signal else (8, 4), layout="constrained")
    figure.suptitle(
        f"Calibration of {calibration.conditions.radio or 'a recording'}, {calibration.created:%Y-%m-%d}",
        parse_math=False,
    )
    mosaic = ["abc", "nrr" if result.trials else "nnn"] if calibration.known_signal else ["n"]
    axes = figure.subplot_mosaic("\n".join(mosaic))
    _draw_noise(axes["n"], calibration)
    if calibration.known_signal:
        estimated = calibration.matrix()[:-1]
        estimated /= np.median(estimated.diagonal())
        commanded = np.eye(len(calibration.noise))
        panels = (
            ("Commanded B", commanded),
            ("Estimated B", estimated),
            ("|Estimated - commanded|", abs(estimated - commanded)),
        )
        for key, (title, matrix) in zip("abc", panels, strict=True):
            image = axes[key].imshow(
                10 * np.log10(np.maximum(matrix, 1e-9)), vmin=_FLOOR_DB, vmax=6, interpolation="nearest"
            )
            axes[key].set(title=title, xlabel="channel of the signal", ylabel="tone")
        figure.colorbar(image, ax=axes["c"], label="dB")
    if result.trials:
        trials, panel = [trial for trial in result.trials if trial.wanted > 0], axes["r"]
        for size in sorted({len(trial.group) for trial in trials}):
            sized = [trial for trial in trials if len(trial.group) == size]
            residuals = np.array([abs(trial.measured - trial.predicted) / trial.wanted for trial in sized])
            inside = np.array([trial.channel in trial.group for trial in sized])
            places, residuals_db = (
                np.array([trial.channel for trial in sized]),
                10 * np.log10(np.maximum(residuals, 1e-6)),
            )
            (line,) = panel.plot(places[inside], residuals_db[inside], "o", label=f"{size} tones")
            panel.plot(places[~inside], residuals_db[~inside], "x", color=line.get_color())
        panel.axhline(10 * np.log10(1 - 10 ** (-GAIN_LIMIT_DB / 10)), color="k", linestyle="--", label="limit for o")
        panel.axhline(SPUR_LIMIT_DB, color="k", linestyle=":", label="limit for x")
        title = "Residuals of groups not fitted (o: signal in the group, x: outside it)"
        panel.set(title=title, xlabel="channel of the signal", ylabel="dB over its wanted response")
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
    save_png(figure, path)


def _draw_noise(axes: Axes, calibration: Calibration) -> None:
    """In dBFS where the radio samples the band itself. Behind a mixer, only the differences mean anything."""
    made_for, noise, errors = calibration.conditions, np.array(calibration.noise), np.array(calibration.noise_error)
    offsets_hz = (np.arange(made_for.channels) - (made_for.channels - 1) / 2) * made_for.channel_width_hz
    even_hz = [[made_for.center_hz + offset_hz, made_for.channel_width_hz] for offset_hz in offsets_hz]
    centers_hz, widths_hz = np.transpose(made_for.listed_hz or even_hz)
    heard = np.flatnonzero(noise)
    levels, unit = noise / np.median(noise[heard]), "dB over the median"
    if made_for.front_end != "analog" and made_for.sample_rate_hz:
        levels, unit = calibration.matrix()[:-1] @ noise * widths_hz / made_for.sample_rate_hz, "dBFS in the channel"
    axes.errorbar(
        centers_hz[heard] / 1e6, 10 * np.log10(levels[heard]), _DB_PER_NEPER * errors[heard] / noise[heard], fmt="."
    )
    axes.set(title="Noise, with standard errors", xlabel="Frequency (MHz)", ylabel=unit)
    axes.ticklabel_format(useOffset=False)
