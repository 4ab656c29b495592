"""The paper's four result figures (its section VI), as eight plots with their data."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from sdr_sense.files import write_csv, write_text
from sdr_sense.plotting import COLOURS, new_plot, save_png
from sdr_sense.study.claims import claims
from sdr_sense.study.evaluate import Row, evaluate
from sdr_sense.study.output import draw_curves, records
from sdr_sense.study.roc import BRANCHES, FALSE_ALARMS, RATIOS, Roc, roc
from sdr_sense.study.scenario import sweep_points

_LABELS = {
    "direct": "direct inspection",
    "greedy:2": "group testing, L = 2",
    "greedy:3": "group testing, L = 3",
    "map:2": "MAP, L = 2",
    "map:3": "MAP, L = 3",
    "lasso:2": "dense LASSO, 10x samples",
    "ldpc": "LDPC, belief propagation",
}
_PLANNED = ["direct", "greedy:2", "greedy:3", "map:2", "map:3"]
_DRAWN = {"idle_prior": [0.7, 5 / 6], "reward_snr_db": [10, 20], "penalty_ratio": 5}


@dataclass(frozen=True)
class _Sweep:
    name: str
    title: str
    world: dict[str, Any]
    key: str
    values: list[float]
    detectors: list[str]


def _sweeps() -> list[_Sweep]:
    ratios, snrs_db = [0.1, 0.2, 0.5, 1, 2, 3, 5, 10], [0.0, 3, 6, 10, 15, 20, 25]
    alike = {"channels": 60, "horizon": 30, "idle_prior": "limit", "snr_spread_db": 0}
    sweeps = [
        _Sweep(
            f"penalty-{name}",
            f"{name.capitalize()}: K = 30, N = 60, 10 dB",
            alike | {"objective": objective},
            "penalty_ratio",
            ratios,
            _PLANNED,
        )
        for name, objective in (("sensing", "idle"), ("radar", "busy"))
    ]
    for k in (10, 30):
        channels: list[float] = [round(k / share) for share in (0.2, 0.33, 0.5, 0.625, 0.77, 1, 1.25, 1.5, 2)]
        world, rivals = _DRAWN | {"horizon": k}, ["lasso:2", "ldpc"] if k == 30 else ["lasso:2"]
        sweeps.append(_Sweep(f"horizon-k{k}", f"K = {k}, 10 to 20 dB", world, "channels", channels, _PLANNED))
        sweeps.append(_Sweep(f"snr-k{k}", f"K = {k}, N = 20", world, "min_snr_db", snrs_db, _PLANNED + rivals))
    return sweeps


def reproduce(folder: Path, quick: bool, executor: Executor, progress: Callable[[str, float], None]) -> str:
    """Write the plots, their data and ``claims.md``, and return the latter."""
    results: dict[str, list[Row]] = {}
    for sweep in _sweeps():
        size = {"trials": 16, "intervals": 40} if quick else {"trials": 120, "intervals": 100}
        scenario = size | {"detectors": sweep.detectors, "world": sweep.world, "sweep": {sweep.key: sweep.values}}
        rows = results[sweep.name] = evaluate(sweep_points(scenario), executor, partial(progress, sweep.name))
        write_csv(folder / f"{sweep.name}.csv", records(rows))
        _draw_sweep(sweep, rows, folder / f"{sweep.name}.png")
    rocs = {}
    for snr_db in (10, 20):
        name = f"roc-{snr_db}db"
        rocs[snr_db] = roc(snr_db, 20 if quick else 300, executor, partial(progress, name))
        write_csv(folder / f"{name}.csv", _roc_records(rocs[snr_db]))
        _draw_roc(rocs[snr_db], snr_db, folder / f"{name}.png")
    text = claims(results, rocs)
    write_text(folder / "claims.md", text)
    return text


def _draw_sweep(sweep: _Sweep, rows: list[Row], path: Path) -> None:
    figure, axes = new_plot()
    by_share, horizon = sweep.key == "channels", sweep.world["horizon"]
    scale = horizon**-2 if by_share else 1
    curves: dict[str, list[tuple[Any, float, float]]] = {}
    for row in rows:
        x = horizon / row.point[sweep.key] if by_share else row.point[sweep.key]
        curves.setdefault(_LABELS[row.detector], []).append((x, scale * row.utility, scale * row.utility_ci))
    draw_curves(axes, curves)
    x_label = {"penalty_ratio": "penalty / reward", "channels": "K / N", "min_snr_db": "least SNR (dB)"}[sweep.key]
    axes.set(title=sweep.title, xlabel=x_label, ylabel="utility / K\u00b2" if by_share else "utility")
    if sweep.key == "penalty_ratio":
        axes.set_xscale("log")
    save_png(figure, path)


def _roc_records(result: Roc) -> list[dict[str, Any]]:
    lines = [("group testing", samples, *point) for samples, point in result.ours.items()]
    for (full, ratio), detections in result.converter.items():
        lines += [
            ("mwc-full" if full else "mwc", ratio, *point)
            for point in zip(FALSE_ALARMS.tolist(), detections.tolist(), strict=True)
        ]
    return [
        dict(zip(("detector", "observations_ratio", "false_alarm", "detection"), line, strict=True)) for line in lines
    ]


def _draw_roc(result: Roc, snr_db: int, path: Path) -> None:
    figure, axes = new_plot()
    for ratio, colour in zip(RATIOS, COLOURS, strict=False):
        axes.plot(
            FALSE_ALARMS, result.converter[False, ratio], color=colour, label=f"converter, {ratio}x the observations"
        )
        axes.plot(FALSE_ALARMS, result.converter[True, ratio], color=colour, linestyle=":")
    axes.plot([], [], "k:", label="the same with the whole covariance")
    axes.plot(*result.ours[1], "k*", markersize=12, label="group testing")
    axes.plot(*result.ours[BRANCHES], "kD", label=f"group testing, {BRANCHES}x the observations")
    axes.set(
        title=f"N = 150, 5% busy, {snr_db} dB",
        xlabel="false alarms per idle channel",
        ylabel="detections per busy channel",
    )
    axes.set(xlim=(0, 0.6), ylim=(0, 1.03))
    axes.legend(fontsize="small", loc="lower right")
    save_png(figure, path)
