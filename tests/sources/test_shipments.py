"""What a triangle's blanks mean, on simulated charts with a known life."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from reading import problems, read
from scipy import stats

from prefect_reliability.pipeline.stages import run_pipeline

ENDS = pl.date_range(date(2021, 1, 1), date(2023, 1, 1), "1mo", eager=True).dt.month_end().to_list()


def simulated(seed, shipped, shape=1.5, scale=3000):
    """Returns by shipment and calendar month."""
    rng, counts = np.random.default_rng(seed), np.zeros((24, 25), dtype=int)
    for month, start in enumerate(ENDS[:-1]):
        edges = [(end - start).days for end in ENDS[month:]] + [np.inf]
        counts[month, month + 1 :] = rng.multinomial(
            shipped, np.diff(stats.weibull_min(shape, scale=scale).cdf(edges))
        )[:-1]
    return counts


def chart(counts, shipped, shown=lambda month, when: True, zero=""):
    lines = [
        f"{ENDS[month]:%Y-%m},{shipped},"
        + ",".join(
            str(row[when] or zero) if when > month and shown(month, when) else "" for when in range(1, 25)
        )
        for month, row in enumerate(counts)
    ]
    return "\n".join(["Month,Shipped," + ",".join(f"{end:%Y-%m}" for end in ENDS[1:]), *lines])


def last_days(content, **settings):
    return read(content, layout="triangle", **settings).rows.filter(action="end")["date"].to_list()


@pytest.mark.parametrize(
    ("shipped", "shape", "scale"), [(100, 1.5, 3000), (1000, 0.5, 1e6), (5000, 1.5, 3000)]
)
def test_blanks_that_chance_explains_stay_zeros(shipped, shape, scale):
    for seed in range(5):
        delivery = read(chart(simulated(seed, shipped, shape, scale), shipped), layout="triangle")
        assert (delivery.warnings, problems(delivery)) == ((), {})


def test_each_line_ends_with_its_own_cover():
    def cover(month):
        return 6 if month < 5 else 12

    content = chart(simulated(0, 5000), 5000, lambda month, when: when - month <= cover(month))
    assert last_days(content) == [ENDS[min(24, month + cover(month))] for month in range(24)]


def test_zeros_past_the_cover_are_warned_of():
    counts = np.tril(simulated(0, 5000), 12)
    assert "`limit = { days = 365 }`" in read(chart(counts, 5000, zero="0"), layout="triangle").warnings[0]


def test_shipments_from_before_the_records_enter_late(tmp_path):
    (tmp_path / "chart.csv").write_text(chart(simulated(0, 20000), 20000, lambda month, when: when >= 10))
    (tmp_path / "a.toml").write_text(
        '[sources.c]\nkind = "warranty"\npath = "chart.csv"\nlayout = "triangle"\n[models.m]\nkind = "life"\n'
    )
    found = dict(
        run_pipeline(tmp_path / "a.toml", ENDS[-1])
        .tables["parameters"]
        .select("parameter", "estimate")
        .rows()
    )
    assert (found["shape"], found["scale"]) == pytest.approx((1.5, 3000), rel=0.03)


def test_a_shipment_that_lost_many_before_the_records_is_quarantined():
    content = chart(simulated(0, 5000, 1, 1000), 5000, lambda month, when: when >= 5)
    assert list(problems(read(content, layout="triangle"))) == [2, 3, 4]


def test_running_totals_give_the_same_rows_as_monthly_counts():
    counts = simulated(1, 500)
    totals = chart(counts.cumsum(axis=1), 500, zero="0")
    monthly, running = (
        read(chart(counts, 500), layout="triangle"),
        read(totals, layout="triangle", cumulative=True),
    )
    assert running.rows.drop("raw").equals(monthly.rows.drop("raw"))
    assert "running totals" in read(totals, layout="triangle").warnings[0]
    assert read(totals, layout="triangle", cumulative=False).warnings == ()


def test_a_total_after_blanks_spans_them_and_one_that_falls_is_quarantined():
    delivery = read(
        "Month,Shipped,1,2,3\n2024-01,99,2,,7\n2024-02,99,3,2,\n", layout="triangle", cumulative=True
    )
    assert delivery.rows.select("quantity", "after_date", "date").row(1) == (
        5,
        date(2024, 2, 29),
        date(2024, 4, 30),
    )
    assert "total falls" in problems(delivery)[3]
