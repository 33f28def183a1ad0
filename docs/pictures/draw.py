"""Draws the manual's pictures, from simulated data and the demo's printed tables. Run it with `make pictures`."""

import shutil
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

from prefect_reliability import estimators
from prefect_reliability.examples import write_demo
from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.report import plot

HERE = Path(__file__).parent
PRINTED = HERE.parents[1] / "examples" / "printed"
BLUE, RED, GREY, PALE = "#1f63b0", "#c0392b", "#6b7280", "#e8f0fa"


def pipeline(figure: Figure) -> None:
    stages = {
        "Ingest": "Files and queries\nare validated\nand loaded",
        "Windows": "When each unit\nwas observed,\nand what failed",
        "Fit": "Each model, for\neach group whose\ndata changed",
        "Decide": "Policies, schedule,\nforecasts, reserve,\nspares, warnings",
        "Publish": "Report, tables\nand alerts,\nall at once",
    }
    beside = {
        0: "Faulty rows go\nto quarantine",
        1: "Read from the\nDuckDB warehouse",
        2: "If a fit fails, the\nlast good one is held",
        4: "To a folder, a bucket\nor a database",
    }
    figure.set_size_inches(9, 2.1)
    axes = figure.add_subplot(xlim=(-0.45, 4.45), ylim=(-1.05, 0.62))
    axes.set_axis_off()
    for x, (name, work) in enumerate(stages.items()):
        axes.bar(x, 1.1, 0.82, -0.52, color=PALE, edgecolor=BLUE)
        axes.text(x, 0.36, name, ha="center", va="center", weight="bold", color=BLUE, size=12)
        axes.text(x, -0.13, work, ha="center", va="center")
        axes.text(x, -0.62, beside.get(x, ""), ha="center", va="top", color=GREY, size=9)
        if x:
            axes.annotate("", (x - 0.41, 0), (x - 0.59, 0), arrowprops={"arrowstyle": "-|>", "color": GREY})


def windows(figure: Figure) -> None:
    as_of = 10
    # Entry into service, the windows, the failures and what to say, in years from the left edge.
    units = {
        "A": (3.0, [(3.0, as_of)], [5.1, 8.4], "Observed from new"),
        "B": (0.3, [(2.0, as_of)], [3.4, 6.0, 7.7], "Late entry: already old when the records begin"),
        "C": (2.6, [(2.6, 6.2), (6.35, as_of)], [4.2, 5.5, 9.3], "Overhauled: a new window opens at age 0"),
        "D": (3.6, [(3.6, 7.4)], [6.3], "Reaches the warranty limit"),
        "E": (5.5, [(5.5, as_of)], [], "No failure, but its time counts"),
    }
    figure.set_size_inches(9, 3.9)
    axes = figure.add_subplot(xlim=(0, 10.6), ylim=(4.5, -1.2), xticks=[], xlabel="Calendar time")
    axes.set_yticks(range(len(units)), [f"Unit {name}" for name in units])
    for y, (entered, spans, failures, caption) in enumerate(units.values()):
        axes.plot([entered, as_of], [y, y], ":", color=GREY, label="In service, not observed")
        for start, end in spans:
            axes.plot([start, end], [y, y], color=BLUE, lw=5, solid_capstyle="butt", label="Observed")
        axes.plot(failures, [y] * len(failures), "X", color=RED, mec="white", ms=11, label="Failure")
        axes.text(spans[0][0] + 0.08, y - 0.22, caption, size=9)
    for x, name in ((2, "observed_from"), (as_of, "as-of date")):
        axes.plot([x, x], [-0.75, 4.5], color=GREY, lw=0.8)
        axes.text(x, -0.85, name, ha="center")
    handles, labels = axes.get_legend_handles_labels()
    legend = dict(zip(labels, handles, strict=True))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)


def competing_risks(figure: Figure) -> None:
    events = pl.read_csv(PRINTED / "auto_claims.csv").rename({"vehicle": "unit_id", "miles": "age"})
    units = pl.read_csv(PRINTED / "auto_vehicles.csv").rename({"vehicle": "unit_id", "miles": "end"})
    _first_charts(figure, estimators.fit_competing_risks(events, units, interval="wald"), "Miles")


def repairable_forms(figure: Figure) -> None:
    """The virtual age of a unit that is overhauled every 500 days."""
    axes = figure.add_subplot(xlabel="Age in days", ylabel="Virtual age in days")
    axes.set_title("An overhaul every 500 days")
    # Of the age before the last overhaul and the 500 days since, what this one leaves.
    forms = {
        "Kijima I, ρ = 0.6": lambda before: before + 0.4 * 500,
        "Kijima II, ρ = 0.6": lambda before: 0.4 * (before + 500),
        "As good as new, ρ = 1": lambda before: 0,
    }
    for (name, left), colour in zip(forms.items(), (RED, BLUE, GREY), strict=True):
        points, age = [], 0.0
        for day in range(0, 3000, 500):
            points += [(day, age), (day + 500, age + 500)]
            age = left(age)
        axes.plot(*zip(*points, strict=True), color=colour, label=name)
    axes.legend()


def life(figure: Figure) -> None:
    lives = estimators.simulate_lives(np.linspace(200, 1200, 150), shape=2.5, scale=1000)
    _first_charts(figure, estimators.fit_life(lives["time"], lives["failed"]), "Days")


def srp(figure: Figure) -> None:
    events, units = estimators.simulate_srp(np.linspace(500, 1500, 60), slots=6, shape=3, scale=1400)
    _first_charts(figure, estimators.fit_srp(events, units, slots=6), "Days")


def time_scales(figure: Figure) -> None:
    fit = estimators.fit_time_scale(pl.read_csv(PRINTED / "steel.csv"), ["low_cycles", "high_cycles"])
    _first_charts(figure, fit)


def growth(figure: Figure) -> None:
    _first_charts(figure, estimators.fit_growth(pl.read_csv(PRINTED / "tank.csv")["miles"]))


def _first_charts(figure: Figure, fit: estimators.Fit, age: str | None = None) -> None:
    for name, side in zip(fit.charts(), figure.subplots(1, 2), strict=False):
        axes: Axes = plot(fit, name, ax=side)
        axes.set_xlabel(age or axes.get_xlabel())


def report() -> None:
    """The top of the demo's report, for the README. It needs Chromium."""
    path, today = HERE.parent / "report.png", date(2026, 6, 30)
    with TemporaryDirectory() as folder, sync_playwright() as playwright:
        result = run_pipeline(write_demo(folder, today)[-1], today)
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 1180, "height": 900}, device_scale_factor=1.5)
        page.goto(result.report.as_uri())
        bottom = page.locator("#forecast figure").first.evaluate("one => one.getBoundingClientRect().bottom")
        page.screenshot(path=path, full_page=True, clip={"x": 0, "y": 0, "width": 1180, "height": bottom + 8})
    _shrink(path)


def _shrink(path: Path) -> None:
    """A palette makes the file a third of the size."""
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def main() -> None:
    rcParams.update({"font.size": 9.5, "axes.spines.top": False, "axes.spines.right": False})
    for draw in (pipeline, windows, competing_risks, repairable_forms, life, srp, time_scales, growth):
        figure = Figure(figsize=(9, 3.5), dpi=110, layout="constrained")
        draw(figure)
        path = HERE / f"{draw.__name__.replace('_', '-')}.png"
        figure.savefig(path)
        _shrink(path)
    report()


if __name__ == "__main__":
    main()
