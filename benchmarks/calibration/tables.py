"""Rewrites the tables of docs/calibration.md from results/*.csv."""

from pathlib import Path

import polars as pl

HERE = Path(__file__).parent
PAGE = HERE.parents[1] / "docs" / "calibration.md"
MARK = "<!-- Everything below is written by benchmarks/calibration/tables.py. -->"
TITLES = {
    "repairable": "Repairable systems",
    "repairable_forms": "Overhauls, bathtubs and the calendar",
    "life": "Lives",
    "srp": "Superimposed renewal",
    "time_scale": "Time scales",
    "growth": "Reliability growth",
    "forecasts": "Forecasts",
    "renewal_forecasts": "Forecasts of parts that are replaced",
}


def on_target(coverage):
    return 0.93 <= coverage <= 0.97


def cell(row):
    coverage = f"{row['coverage']:.1%}" if on_target(row["coverage"]) else f"**{row['coverage']:.1%}**"
    return f"{row['quantity']} {coverage} ({row['median_bias']:+.0%}, {row['width']:.2f})".replace(
        "-0%", "+0%"
    )


def table(results):
    yield "| Estimator | Data | Warned | Coverage (median bias, width) |\n|---|---|---|---|"
    for (estimator, size), case in results.group_by("estimator", "size", maintain_order=True):
        warned = f"{case['warned'].max():.0%}"
        if refused := case["refused"].max():
            warned += f"; {refused} refused"
        if (simulations := case["simulations"][0]) != 1000:
            size = f"{size} ({simulations:,} data sets)"
        yield f"| {estimator} | {size} | {warned} | {'<br>'.join(map(cell, case.rows(named=True)))} |"


def main():
    families = {title: pl.read_csv(HERE / "results" / f"{name}.csv") for name, title in TITLES.items()}
    fits, forecasts = (
        [
            value
            for name, title in TITLES.items()
            if ("forecasts" in name) == ahead
            for value in families[title]["coverage"]
        ]
        for ahead in (False, True)
    )
    parts = [
        PAGE.read_text().split(MARK)[0] + MARK,
        f"Of the fits' {len(fits)} coverages, {sum(map(on_target, fits))} lie from 93 to 97%. "
        f"The forecasts' {len(forecasts)} lie from {min(forecasts):.1%} to {max(forecasts):.1%}.",
    ]
    parts += [f"## {title}\n\n" + "\n".join(table(results)) for title, results in families.items()]
    PAGE.write_text("\n\n".join(parts) + "\n")


if __name__ == "__main__":
    main()
