"""The report, in a real browser and at its largest."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from chromium import chromium
from playwright.sync_api import expect

from prefect_reliability.estimators import fit_life
from prefect_reliability.estimators.core.chart import Chart, layer
from prefect_reliability.examples import simulated_fleet as truth
from prefect_reliability.outputs.summary import summarise
from prefect_reliability.report import plot, render_report, svg
from prefect_reliability.report.blocks import Text
from prefect_reliability.report.content import FitStory, ReportContent
from prefect_reliability.report.forecasts import trust
from prefect_reliability.schemas.tables import TABLES, stack
from prefect_reliability.wording import brief, figure, percent

MARKUP = '<img src=x onerror="document.title=1"></svg></td><script>document.title=1</script>'


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


def opened(browser, file, width=1280, touch=False):
    page, faults = browser.new_page(viewport={"width": width, "height": 900}, has_touch=touch), []
    page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("request", lambda request: request.url != file.as_uri() and faults.append(request.url))
    page.goto(file.as_uri())
    return page, faults


def content_of(result):
    stories = tuple(FitStory(g.data.name, g.data.group, g.fit.summary, g.fit.charts) for g in result.fitted)
    return ReportContent(
        title="Fleet", run_id="run", as_of=result.as_of, tables=result.tables, stories=stories
    )


def test_the_demo_fleet_gives_back_its_truth_and_three_dated_schedules(demo_fleet):
    def holds(value, **where):
        row = demo_fleet.tables["parameters"].filter(**where).row(0, named=True)
        return abs(row["estimate"] - value) < 3 * row["std_error"]

    assert demo_fleet.problems == ()
    assert all(
        holds(shape, parameter="form_shape", mode=mode) for mode, (shape, *_) in truth.CLAIM_MODES.items()
    )
    assert holds(truth.INJECTOR_SCALE, model="injectors", parameter="scale")
    assert holds(truth.BEARING_DAYS_A_MILE, parameter="exchange_rate:miles")
    dated = demo_fleet.tables["schedule"].drop_nulls("due_date")
    assert set(dated["policy"]) == {"overhaul", "injector_set", "bearing_change"}


def test_the_demo_fleet_shows_its_effects_and_a_workload_that_fits(demo_fleet):
    tables = demo_fleet.tables
    effects = tables["effects"].filter("used", model="claims")
    season, overhaul = (effects.filter(effect=name)["estimate"] for name in ("season", "overhaul"))
    assert season.max() / season.min() == pytest.approx((1 + truth.SEASON) / (1 - truth.SEASON), rel=0.25)
    assert overhaul.item() == pytest.approx(truth.OVERHAUL_EFFECT, abs=0.1)
    assert (truth.BAD_BATCH, truth.BAD_MODE) in tables["cohorts"].filter("alarm").select(
        "cohort", "mode"
    ).rows()
    assert tables["forecast_total"]["downtime_hours"].min() > 0
    listed = tables["schedule"].filter(pl.col("status") != "later")["status"]
    assert set(listed) == {"due", "overdue"}
    assert (listed == "overdue").mean() < 1 / 3


def test_the_summary_gives_the_shapes_of_the_form_in_use(demo_fleet):
    sections = {one.title: one for one in summarise(demo_fleet.manifest, demo_fleet.tables)}
    shapes = {row[0]: row[1:3] for row in sections["Main figures"].rows if "shape" in row[1]}
    assert shapes["injectors"][0] == "shape"
    assert shapes["claims · Gearbox"][0] == "form_shape"
    assert float(shapes["claims · Gearbox"][1]) == pytest.approx(truth.CLAIM_MODES["Gearbox"][0], rel=0.15)
    assert any("imperfect overhauls" in cell for cell in sections["Fits"].rows[0])


@pytest.mark.parametrize("touch", [False, True])
def test_a_plot_shows_its_values_on_hover_and_on_touch(browser, demo_fleet, touch):
    page, faults = opened(browser, demo_fleet.report, width=360 if touch else 1280, touch=touch)
    plot = page.locator("svg[aria-label='Failure cost by month']")
    box, tip = plot.bounding_box(), page.locator("#tip")
    expect(tip).to_be_hidden()
    (plot.tap if touch else plot.hover)(position={"x": box["width"] - 5, "y": box["height"] / 2})
    cost, lower, upper = (
        demo_fleet.tables["forecast_total"].select("cost", "cost_lower", "cost_upper").row(-1)
    )
    expect(tip).to_contain_text("Jun 2026")
    expect(tip).to_contain_text(f"Forecast: ${figure(cost)} (${figure(lower)} to ${figure(upper)})")
    shown = tip.bounding_box()
    assert 0 <= shown["x"] <= page.viewport_size["width"] - shown["width"]
    (page.locator("h1").tap if touch else page.locator("h1").hover)()
    expect(tip).to_be_hidden()
    assert faults == []


def test_the_search_gives_a_units_history_risk_and_next_job(browser, demo_fleet):
    page, faults = opened(browser, demo_fleet.report)
    job = demo_fleet.tables["schedule"].row(0, named=True)
    unit, search, answer = job["unit_id"], page.locator("#unit-search"), page.locator("#unit-answer")
    search.fill(unit.lower())
    expect(answer.locator(".name")).to_have_text(unit)
    jobs, risk, history = (answer.locator(".table").nth(place) for place in range(3))
    expect(jobs.locator("td").first).to_have_text(str(job["due_date"]))
    expected = demo_fleet.tables["risk"].filter(unit_id=unit)["expected_events"].item()
    expect(risk).to_contain_text(f"{expected:.3g}")
    files = truth.simulate_fleet_files(demo_fleet.as_of)
    days = [
        *files["claims/claims.csv"].filter(Truck=unit)["Repaired"],
        *(
            day
            for name in ("work_orders.csv", "preventive_work.csv")
            for day in files[name].filter(Truck=unit)["Date"]
        ),
    ]
    assert history.locator("td:first-child").all_text_contents() == sorted(map(str, days), reverse=True)

    search.fill("T049")
    expect(answer.locator(".matches button")).to_have_count(10)
    answer.get_by_role("button", name="T0495").click()
    expect(answer.locator(".name")).to_have_text("T0495")
    search.fill("no such truck")
    expect(answer).to_have_text("No unit has that in its id.")
    page.locator("#due td.unit button").first.click()
    expect(answer.locator(".name")).to_have_text(unit)
    assert faults == []


def test_a_long_notice_opens_to_show_the_rest(browser, demo_fleet, tmp_path):
    rows = "; ".join(f"claims.csv row {row}" for row in range(25))
    first = "The file was refused, since too many of its rows are faulty, and nothing in it was loaded by this run."
    assert Text(f"{first} See {rows}.", "bad").parts == (first, f"See {rows}.")
    content = replace(content_of(demo_fleet), problems=(f"{first} See {rows}.",))
    (tmp_path / "report.html").write_text(render_report(content), encoding="utf-8")
    page, _ = opened(browser, tmp_path / "report.html")
    notice = page.locator("#attention .notice").first
    assert notice.inner_text() == first
    notice.locator("summary").click()
    assert notice.inner_text().endswith("row 24.")


@pytest.mark.parametrize(
    ("covered", "horizon_days", "verdict"),
    [
        ([True] * 5, 365, "a fair range to plan on"),
        ([True] * 5, 1826, "later years are untested"),
        ([True] * 2, 365, "too few tests"),
        ([True, False, True, False, True], 365, "a rough guide"),
    ],
)
def test_how_far_to_trust_a_forecast(covered, horizon_days, verdict):
    record = pl.DataFrame({"covered": covered}).with_columns(
        origin=date(2023, 6, 30),
        period_end=date(2024, 6, 30),
        level=0.95,
        events=110,
        naive=80,
        actual=100,
        cost_covered=pl.lit(None, pl.Boolean),
    )
    sentence = trust(record, horizon_days).text
    assert f"in {sum(covered)} of {len(covered)} past forecasts" in sentence
    assert "error of 10% in failures (against 20%" in sentence
    assert verdict in sentence


def test_a_refused_file_is_named_and_the_trends_still_show(demo_fleet):
    tables, before = demo_fleet.tables, demo_fleet.tables["loads"]
    refused = before.head(1).with_columns(file=pl.lit("june.csv"), status=pl.lit("refused"))
    tables = tables | {
        "loads": pl.concat([before, refused]),
        "kpis": tables["kpis"].with_columns(complete=False),
    }
    page = render_report(replace(content_of(demo_fleet), tables=tables, previous={"loads": before}))
    assert '<p class="">1 new file was refused.' in page
    assert "Files refused" in page
    assert page.count('class="spark"') == 4


def test_the_headline_says_when_the_records_ended(demo_fleet):
    content = content_of(demo_fleet)
    assert "The last twelve months · claims" in render_report(content)
    assert "Jun 2025 · claims" in render_report(replace(content, as_of=date(2025, 12, 31)))


def test_tables_sort_and_filter_with_no_error_and_no_request(browser, demo_fleet):
    page, faults = opened(browser, demo_fleet.report)
    jobs = page.locator(".table", has_text="Jobs, soonest first")
    column = jobs.locator("th").all_text_contents().index("Expected saving") + 1

    def savings():
        cells = jobs.locator(f"tbody tr:visible td:nth-child({column})").all_text_contents()
        return [float(cell.replace(",", "").replace("$", "").replace("−", "-")) for cell in cells]

    before = savings()
    assert before != sorted(before)
    jobs.get_by_role("button", name="Expected saving").click()
    assert savings() == sorted(before)
    jobs.get_by_role("button", name="Expected saving").click()
    assert savings() == sorted(before, reverse=True)
    jobs.get_by_role("searchbox").fill("bearing_change")
    assert 0 < len(savings()) < len(before)
    assert page.get_by_text("Key figures that moved").is_visible()
    assert page.get_by_role("heading", name="History of shape").count() >= 1
    assert faults == []


def test_a_phone_needs_no_sideways_scrolling(browser, demo_fleet):
    page, _ = opened(browser, demo_fleet.report, width=360)
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_markup_in_any_text_stays_text(browser, demo_fleet, tmp_path):
    content = content_of(demo_fleet)
    ours = pl.col(pl.String).exclude("status")
    chart = Chart(
        MARKUP, MARKUP, MARKUP, (layer("line", MARKUP, [1, 2], [1, 2]),), MARKUP, y_ticks=((1.5, MARKUP),)
    )
    hostile = replace(
        content,
        title=MARKUP,
        problems=(MARKUP,),
        tables={
            name: frame.with_columns(ours.fill_null("") + MARKUP) for name, frame in content.tables.items()
        },
        stories=(FitStory(f"claims{MARKUP}", MARKUP, MARKUP, (chart,)),),
    )
    (tmp_path / "report.html").write_text(render_report(hostile), encoding="utf-8")
    page, faults = opened(browser, tmp_path / "report.html")
    assert page.locator("h1").inner_text() == MARKUP
    assert page.locator("svg text", has_text="onerror").count() >= 3
    assert (page.locator("img").count(), page.locator("script").count(), faults) == (0, 1, [])


@pytest.mark.parametrize("groups", [8, 70, 400])
def test_many_groups_and_units_stay_under_five_megabytes(demo_fleet, groups):
    content = content_of(demo_fleet)
    names = pl.DataFrame({"group": [f"Plant {number}" for number in range(groups)]})
    tables = {
        name: frame.head(300).drop("group").join(names, how="cross") if "group" in frame.columns else frame
        for name, frame in content.tables.items()
    }
    stories = tuple(replace(story, group=group) for story in content.stories for group in names["group"])
    page = render_report(replace(content, tables=tables, stories=stories))
    assert len(page.encode()) < 5e6
    assert page.count("<figure>") >= min(200, 3 * groups)


def test_a_run_with_nothing_in_it_says_what_went_wrong():
    tables = {name: stack(name, []) for name in TABLES}
    content = ReportContent(
        title="", run_id="", as_of=date(2025, 1, 1), tables=tables, problems=("No claims.csv",)
    )
    assert '<p class="bad">No claims.csv</p>' in render_report(content)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(
    "values", [[], [0], [5, 5], [np.nan, 1], [-np.inf, 2, np.inf], [1e-9, 3e-9], [1e12, 9e15]]
)
def test_awkward_values_draw_as_finite_coordinates(values, log):
    layers = tuple(layer(style, None, values, values, values, values) for style in ("line", "step", "points"))
    image = svg.draw(Chart("", "", "", layers, x_log=log, y_log=log))
    assert "nan" not in image
    assert "inf" not in image


def test_a_fit_draws_on_a_matplotlib_axes():
    from matplotlib.figure import Figure

    fit = fit_life([3, 5, 8, 9, 12, 15], [1, 1, 1, 0, 1, 0])
    ax = plot(fit, ax=Figure().add_subplot())
    assert [3, 5, 8, 12] in [list(line.get_xdata()) for line in ax.lines]
    with pytest.raises(ValueError, match="no chart 'pie'"):
        plot(fit, "pie")


def test_numbers_keep_sensible_digits():
    values = [1396688.4, 2708.8, 4.2144, 0.015185, -8.974e-5, None]
    assert [figure(value) for value in values] == ["1,397,000", "2,709", "4.21", "0.0152", "−8.97e−05", "–"]
    assert [brief(1396688), brief(2.5), percent(0.334), percent(0.0042)] == [
        "1,396,688",
        "2.5",
        "33%",
        "0.42%",
    ]
