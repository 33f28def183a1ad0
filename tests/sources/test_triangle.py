from datetime import date

import numpy as np
import polars as pl
import pytest
from reading import problems, read
from scipy import optimize, stats

from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.schemas.errors import InputError

CHART = "Month,Shipped,2024-02,2024-03\n2024-01,1100,3,4\n2024-02,200,,2\n"


def events(content, **settings):
    rows = read(content, layout="triangle", **settings).rows
    return rows.select("action", "quantity", "after_date", "date").rows()


def test_a_chart_worked_by_hand():
    january, february, march = date(2024, 1, 31), date(2024, 2, 29), date(2024, 3, 31)
    assert events(CHART) == [
        ("failure", 3, january, february),
        ("failure", 4, february, march),
        ("end", 1093, None, march),
        ("failure", 2, february, march),
        ("end", 198, None, march),
    ]
    units = read(CHART, "units", layout="triangle").rows
    assert units.group_by("in_service_date").agg(pl.sum("quantity")).sort("in_service_date").rows() == [
        (january, 1100),
        (february, 200),
    ]


@pytest.mark.parametrize(
    "content",
    [
        'Returns\n\n,Units sold,Feb-24,Mar-24,Total\nJan-24,"1,100",3,4,7\nFeb-24,200,-,2,2\nTotal,1300,3,6,9\n',
        "Month;Qty;01.02.2024;01.03.2024\n01.01.2024;1.100;3;4\n01.02.2024;200;0;2\n",
        "Month,Shipped,2/1/2024,3/1/2024\n1/1/2024,1100,3,4\n2/1/2024,200,,2\n",
        "Shipped,Month,1,2\n1100,January 2024,3,4\n200,February 2024,2,\n",
        "Shipped,Month,1,2\n1100,January 2024,3,4\n200,February 2024,2,0\n",
        "Month,Shipped,Month1,Month2\n2024-01,1100,3,4\n2024-02,200,*,2\n",
    ],
)
def test_other_layouts_mean_the_same(content):
    assert events(content) == events(CHART)


def test_returns_in_the_month_of_shipment_put_its_start_in_mid_month():
    assert events("Month,Shipped,2024-01,2024-02\n2024-01,10,1,0\n")[0] == (
        "failure",
        1,
        date(2024, 1, 15),
        date(2024, 1, 31),
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("2024-03,5,0,9", "9 units came back of 5"),
        ("2024-03,50,1,0", "before the shipment"),
        ("2023-06,50,1,0", "first months are unknown"),
        ("2024-03,50,,x", "'x' is not a count"),
        ("soon,50,,", "'soon' is not a month"),
    ],
)
def test_a_faulty_shipment_is_quarantined_whole(line, message):
    for kind in ("warranty", "units"):
        (row, reason), *others = problems(read(f"{CHART}{line}\n", kind, layout="triangle")).items()
        assert (row, others) == (4, [])
        assert message in reason


def test_a_missing_month_is_refused():
    with pytest.raises(InputError, match="one column for every month"):
        events(CHART.replace("2024-03", "2024-04"))


def test_a_triangle_feeds_an_interval_censored_fit_and_the_forecast(tmp_path):
    """Expected: the interval-censored likelihood, written out here and maximised by scipy."""
    rng, truth = np.random.default_rng(3), stats.weibull_min(1.6, scale=1500)
    ends = pl.date_range(date(2023, 1, 1), date(2023, 12, 1), "1mo", eager=True).dt.month_end().to_list()
    lines, cohorts = ["Month,Shipped," + ",".join(f"{end:%b %Y}" for end in ends[1:])], []
    for month, start in enumerate(ends[:-1]):
        edges = np.array([(end - start).days for end in ends[month:]] + [np.inf])
        counts = rng.multinomial(2000, np.diff(truth.cdf(edges)))
        cohorts.append((edges, counts))
        lines.append(f"{start:%Y-%m},2000," + "," * month + ",".join(map(str, counts[:-1])))
    (tmp_path / "chart.csv").write_text("\n".join(lines))
    (tmp_path / "reliability.toml").write_text(
        '[sources.chart]\nkind = "warranty"\npath = "chart.csv"\nlayout = "triangle"\n'
        '[models.life]\nkind = "life"\n[forecasts.life]\nmodel = "life"\nmonths = 3\n'
    )

    def cdf(age, log):
        return -np.expm1(-((age / np.exp(log[1])) ** np.exp(log[0])))

    def loss(log):
        return -sum(counts @ np.log(np.diff(cdf(edges, log))) for edges, counts in cohorts)

    best = optimize.minimize(loss, np.log([1.6, 1500]), method="Nelder-Mead", options={"xatol": 1e-7}).x
    result = run_pipeline(tmp_path / "reliability.toml", "2023-12-31")
    assert result.problems == ()
    assert dict(result.tables["parameters"].select("parameter", "estimate").rows()) == pytest.approx(
        dict(zip(["shape", "scale"], np.exp(best), strict=True)), rel=1e-4
    )
    january = sum(
        n[-1] * (1 - (1 - cdf(age[-2] + 31, best)) / (1 - cdf(age[-2], best))) for age, n in cohorts
    )
    assert result.tables["forecast"].sort("period_start")["events"][0] == pytest.approx(january, rel=0.02)
