"""The paper's claims, judged against the results. A difference counts only if it exceeds its 95% interval."""

from collections.abc import Iterator

from sdr_sense.study.evaluate import Row
from sdr_sense.study.roc import RATIOS, Roc

Claim = tuple[str, bool, str]
_GROUPS = ("greedy:2", "greedy:3")
_NOTABLE = 0.02  # a gain smaller than this share is no gain to speak of


def claims(results: dict[str, list[Row]], rocs: dict[int, Roc]) -> str:
    """A Markdown table."""
    judged = [*_group_claims(results), *_rival_claims(results), *_converter_claims(rocs)]
    lines = [f"| {claim} | {'Yes' if holds else 'No'} | {figure} |" for claim, holds, figure in judged]
    return "\n".join(["| Claim | Reproduced | Our figure |", "|---|---|---|", *lines]) + "\n"


def _by_x(rows: list[Row], *detectors: str) -> dict[float, Row]:
    """At each point, the best of some detectors."""
    chosen = sorted((row for row in rows if row.detector in detectors), key=lambda row: row.utility)
    return dict(sorted({next(iter(row.point.values())): row for row in chosen}.items()))


def _share(row: Row) -> float:
    """The gain over direct inspection, as a share of its utility."""
    return row.gain / (row.utility - row.gain)


def _wins(row: Row) -> bool:
    return row.gain > row.gain_ci and _share(row) > _NOTABLE


def _listed(rows: dict[float, Row], unit: str = "") -> str:
    return ", ".join(f"{_share(row):+.0%} at {x:.3g}{unit}" for x, row in rows.items())


def _group_claims(results: dict[str, list[Row]]) -> Iterator[Claim]:
    for name, sign, claim in (
        ("sensing", 1, "Groups gain where penalty exceeds reward"),
        ("radar", -1, "For radar, groups gain where reward exceeds penalty"),
    ):
        best = _by_x(results[f"penalty-{name}"], *_GROUPS)
        winning = [ratio for ratio, row in best.items() if _wins(row)]
        yield (
            claim,
            bool(winning) and all(sign * (ratio - 1) > 0 for ratio in winning),
            f"By penalty / reward: {_listed(best)}",
        )
    for k in (10, 30):
        best = {k / n: row for n, row in reversed(_by_x(results[f"horizon-k{k}"], *_GROUPS).items())}
        last = max((share for share, row in best.items() if _wins(row)), default=0.0)
        yield f"Groups win only for K/N below about 0.75 (K = {k})", 0.6 <= last <= 0.9, f"By K/N: {_listed(best)}"
    short, long = (_by_x(results[f"snr-k{k}"], *_GROUPS) for k in (10, 30))
    holds = not _wins(short[min(short)]) and _wins(short[max(short)])
    yield "Groups win only at high enough SNR", holds, f"K = 10: {_listed(short, ' dB')}"
    holds = all(_share(row) > _share(long[x]) for x, row in short.items() if _wins(row))
    yield "They gain more at K = 10 than at K = 30", holds, f"K = 30: {_listed(long, ' dB')}"


def _rival_claims(results: dict[str, list[Row]]) -> Iterator[Claim]:
    for k in (10, 30):
        lasso = _by_x(results[f"snr-k{k}"], "lasso:2")
        claim = f"Dense LASSO loses to direct inspection, even with ten times the samples (K = {k})"
        yield claim, all(row.gain < -row.gain_ci for row in lasso.values()), _listed(lasso, " dB")
    ldpc, pairs = (_by_x(results["snr-k30"], name) for name in ("ldpc", "greedy:2"))
    lowest = ldpc[min(ldpc)]
    yield "LDPC loses to direct inspection at low SNR", lowest.gain < -lowest.gain_ci, _listed(ldpc, " dB")
    holds = all(row.gain + row.gain_ci < pairs[x].gain - pairs[x].gain_ci for x, row in ldpc.items())
    figure = ", ".join(f"{row.utility / pairs[x].utility - 1:+.0%} at {x:g} dB" for x, row in ldpc.items())
    yield "LDPC loses to pairs throughout", holds, f"Against pairs: {figure}"


def _converter_claims(rocs: dict[int, Roc]) -> Iterator[Claim]:
    for full, variant in (False, "branch powers, as the paper describes it"), (True, "the whole covariance"):
        for snr_db, result in rocs.items():
            false_alarm, ours = result.ours[1]
            enough = next((ratio for ratio in RATIOS if result.detection(full, ratio) > ours), None)
            figure = f"At {false_alarm:.0%} false alarms we detect {ours:.0%}. The converter: " + ", ".join(
                f"{result.detection(full, ratio):.0%} with {ratio}x" for ratio in RATIOS
            )
            if snr_db == 10:
                yield (
                    f"At 10 dB the converter needs about 240 times the observations ({variant})",
                    enough in (120, 240),
                    figure,
                )
            else:
                yield f"At 20 dB it still loses with 6,000 times ({variant})", enough is None, figure
