"""What `init` makes of simulated exports: each is guessed rightly, or asked about."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st
from starting import accept, counts, questions, run, start

from prefect_reliability.schemas.config import load_config, parse_config
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import ACTIONS
from prefect_reliability.sources.read import read_file
from prefect_reliability.sources.starter.compose import compose
from prefect_reliability.sources.starter.draft import Answer

TODAY = date.today()
ROWS = 120


def ago(days):
    return [None if np.isnan(day) else TODAY - timedelta(int(day)) for day in np.asarray(days, float)]


def cycle(*values):
    return [values[at % len(values)] for at in range(ROWS)]


def log(**columns):
    """Eleven machines' events over two years, at a constant rate, with more columns."""
    days = np.sort(np.random.default_rng(0).choice(730, ROWS, replace=False))[::-1]
    return pl.DataFrame({"Asset": cycle(*(f"M{n}" for n in range(11))), "Date": ago(days), **columns})


def lives(**columns):
    return pl.DataFrame({"Hours": np.arange(1, ROWS + 1) * 7, **columns})


def failures_read(config):
    project = load_config(config)
    assert project.open_questions == ()
    rows = read_file(config.parent / "log.csv", project.sources["log"]).rows
    assert rows["problem"].count() == 0
    assert set(rows["action"]) <= set(ACTIONS)
    return rows.filter(action="failure").height


@pytest.fixture
def begin(tmp_path):
    def begin(**frames):
        for name, frame in frames.items():
            frame.write_csv(tmp_path / f"{name}.csv")
        return start(tmp_path, *(tmp_path / f"{name}.csv" for name in frames))

    return begin


@pytest.mark.parametrize(
    ("frame", "failures"),
    [
        (lives(State=cycle("F", "S", "S")), 40),
        (lives(Result=cycle("Failed", "Still running", "Still running")), 40),
        (lives(Censored=cycle(1, 1, 0)), 40),
        (lives(Failed=cycle("yes", "no", "no")), 40),
        (lives(Cause=cycle("Seal", "Survived", "Gear")), 80),
        (log(Kind=cycle("Unscheduled", "Scheduled", "Scheduled")), 40),
        (log(Reason=cycle("Breakdown", "Routine service", "Inspection")), 40),
        (log(Breakdown=cycle("X", None, None)), 40),
        (log(Planned=cycle("Y", "Y", "N")), 40),
        (log(**{"Work type": cycle("CM", "PM"), "Status": cycle("Closed", "Closed", "Cancelled")}), 40),
        (log(**{"WORKTYPE": cycle("CM", "PM"), "STATUS": cycle("CLOSE", "COMP", "CAN")}), 40),
        (log(Type=cycle("Forced", "Planned")), 60),
        (log(Country=cycle("CAN", "USA"), Department=cycle("Maintenance", "Service", "Production")), ROWS),
        (log(Pipe=cycle("Main", "Service")), ROWS),
        (log(Cause=cycle("Lack of preventive maintenance", "Wear")), ROWS),
        (log(Fault=cycle("Suspension", "End cap", "Running gear")), ROWS),
        (log(**{"Failure type": cycle("A", "B"), "Found by": cycle("Inspection", "Operator")}), ROWS),
    ],
)
def test_values_say_which_rows_are_failures(frame, failures, begin):
    assert failures_read(begin(log=frame)) == failures


@pytest.mark.parametrize(
    ("frame", "key", "named"),
    [
        (lives(Status=cycle(1, 2, 2)), "actions", "'Status'"),
        (lives(Censor=cycle(0, 1, 1)), "actions", "'Censor'"),
        (lives(Mode=cycle("Seal", None, "Gear")), "actions", "a blank (40 rows)"),
        (lives(x=np.arange(ROWS) % 50, Failed=cycle(0, 1)).rename({"Hours": "y"}), None, '"y", "x"'),
        (lives(d=cycle(0, 1, 1)), None, "'d' holds '1' (80), '0' (40)"),
        (log(**{"Job type": cycle("C", "P")}), "actions", "'C' (60 rows)"),
        (log(Type=cycle("Repair", "Replacement")), "actions", "'Replacement' (60 rows)"),
        (
            log(Text=[f"{job} no {n}" for n, job in enumerate(cycle("Leak", "Annual service"))]),
            "derive.action",
            "'Text'",
        ),
        (log(Activity=cycle("Repair", "Service")), "actions", "'Service' (60 rows)"),
        (log(Reason=cycle("Failure", "Move", "Painting")), "actions", "'Painting' (40 rows)"),
        (log(Auftragsart=cycle("Störung", "Wartung")), "actions", "'Wartung' (60 rows)"),
        (lives(Status=cycle("Failed", "Interval censored", "Censored")), None, "`after_meters`"),
        (
            lives(**{"Hours to": 1000, "Failed": cycle(0, 1)}).rename({"Hours": "Hours from"}),
            None,
            "`entry_meters.hours`",
        ),
        (lives(Failures=cycle(0, 2, 3), Failed=cycle(0, 1, 1)), "columns.quantity", "Cumulative counts"),
        (log().with_columns(Date=pl.Series(ago(np.arange(ROWS) // 11 * 7))), None, "every 7 day"),
        (lives(Unit=np.arange(ROWS) // 30), None, "every 7 hours"),
        (log().with_columns(Asset=pl.Series(cycle("P1", "p1", "P 2", "P2"))), "derive.unit_id", "'p1'"),
        (log(Cost=cycle(5, 9), Qty=cycle(1, 4)), "columns.quantity", "'4' (60)"),
        (log(**{"Dealer amount": cycle(5, 9), "Supplier amount": cycle(7, 8)}), "columns.cost", "(7, 8)"),
        (log(Vehicle=cycle("a", "b")), "columns.unit_id", "'Vehicle'"),
        (log().rename({"Asset": "Anlage"}), "columns.unit_id", "'Anlage'"),
        (
            log().with_columns(Asset=pl.int_range(ROWS) // 6 * 6 + pl.int_range(ROWS) % 5),
            None,
            "never failed",
        ),
        (lives(Remarks=cycle("Seized", None, "Cracked", None, "Burnt", None)), None, "'Remarks' holds"),
    ],
)
def test_what_the_file_cannot_settle_is_asked(frame, key, named, begin):
    ((setting, text),) = questions(begin(log=frame)).items()
    assert setting == ".".join(filter(None, ["sources.log", key]))
    assert named in text


@pytest.mark.parametrize(
    ("column", "key"),
    [
        ({"Auftragsart": cycle("PM01", "PM01", "PM03")}, "actions"),
        ({"Ord.Typ": cycle("ZM01", "ZM01", "ZM02")}, "actions"),
        ({"Reason": cycle("Leak", "Noise", "Service")}, "actions"),
        (
            {"Work done": [f"{job} {n}" for n, job in enumerate(cycle("Leak", "Seal", "500 hr service"))]},
            "derive.action",
        ),
        ({"Decision": cycle("Approved", "Paid", "Rejected")}, "derive.action"),
    ],
)
def test_other_work_under_an_unfamiliar_header_is_asked_about(column, key, begin):
    config = begin(log=log(**column))
    assert list(questions(config)) == [f"sources.log.{key}"]
    assert failures_read(accept(config)) == 80


def test_a_file_is_still_read_while_the_question_about_its_lines_is_open(begin):
    config = begin(log=pl.concat([log().with_columns(Cost=cost) for cost in (10, 20)]))
    assert list(questions(config)) == ["sources.log.columns.event_id", "sources.log.lines"]
    assert read_file(config.parent / "log.csv", load_config(config).sources["log"]).rows.height == 2 * ROWS
    assert failures_read(accept(config)) == ROWS


def test_planned_work_in_free_text_is_set_aside_once_accepted(begin):
    texts = [f"{job} no {n}" for n, job in enumerate(cycle("Leak", "Annual service", "Unplanned stop"))]
    assert failures_read(accept(begin(log=log(**{'Short "text"': texts})))) == 80


@pytest.mark.parametrize(
    "column",
    [
        {"Cause": cycle("Seal leak", "Bearing", "Planned maintenance")},
        {"Claim type": cycle("Warranty", "Goodwill", "Recall")},
        {"Finding": cycle("Confirmed", "Worn", "No fault found")},
    ],
)
def test_where_only_the_other_work_is_known_the_rest_are_proposed_as_failures(column, begin):
    config = begin(log=log(**column))
    assert list(questions(config)) == ["sources.log.actions"]
    assert failures_read(accept(config)) == 80


@pytest.mark.parametrize(
    ("frame", "units", "failures"),
    [
        (lives(n=cycle(1, 5), State=cycle("F", "S")), 360, 60),
        (lives(**{"Number of units": cycle(2, 5), "State": cycle("F", "S")}), 420, 120),
        (lives(n=range(ROWS), State=cycle("F", "S")), ROWS, 60),
        (log(Failures=cycle(0, 1, 3)), 11, 160),
    ],
)
def test_a_row_may_stand_for_several(frame, units, failures, begin):
    group = counts(begin(log=frame), TODAY)
    assert (group.units, group.failures) == (units, failures)


def life_tables():
    """One sample of Weibull lives, stopped at 1,000 hours, in the forms in which people write it down."""
    life = np.ceil(1000 * np.random.default_rng(0).weibull(2, 1500))
    failed, age = life <= 1000, life.clip(0, 1000)
    before, found = np.ceil(age / 250) * 250 - 250, np.where(failed, np.ceil(age / 250) * 250, np.nan)
    entry = np.arange(1500) % 800
    forms = {
        "marked": {
            "Hours": [f"{hours:.0f}{'' if one else '+'}" for hours, one in zip(age, failed, strict=True)]
        },
        "either": {
            "Hours at failure": np.where(failed, age, np.nan),
            "Current hours": np.where(failed, np.nan, age),
        },
        "both": {"Total hours": 1000, "Failure hours": np.where(failed, age, np.nan)},
        "bracket": {"Hours lower": np.where(failed, before, age), "Hours upper": found},
        "left": {
            "Hours": age.clip(600),
            "Status": np.select([age < 600, failed], ["Left censored", "Failed"], "Right censored"),
        },
        "late entry": {"Entry age": entry, "Age": age, "Failed": failed},
    }
    tables = {name: pl.DataFrame(form).fill_nan(None) for name, form in forms.items()}
    return tables | {"late entry": tables["late entry"].filter(entry < age)}


@pytest.mark.parametrize("form", life_tables())
def test_an_age_in_two_columns_or_with_a_mark_gives_the_true_life(form, begin):
    fitted = dict(run(begin(log=life_tables()[form]))["parameters"].select("parameter", "estimate").rows())
    assert fitted["shape"] == pytest.approx(2, rel=0.15)
    assert fitted["scale"] == pytest.approx(1000, rel=0.05)


def test_a_register_with_years_and_no_dates_is_asked_about(begin):
    units = pl.DataFrame({"Asset": [f"M{n}" for n in range(12)], "Year installed": 1990, "Status": "Active"})
    units[11, "Status"] = "Scrapped"
    config = begin(units=units, log=log())
    assert list(questions(config)) == ["sources.units.derive.in_service_date", "sources.units"]
    project = load_config(accept(config))
    listed = read_file(config.parent / "units.csv", project.sources["units"]).rows
    assert set(listed["in_service_date"]) == {date(1990, 1, 1)}
    assert counts(config, TODAY).failures == ROWS


@pytest.mark.parametrize(
    ("costs", "chosen"),
    [
        ({"Labour cost": 1, "Parts cost": 2, "Total cost": 3}, "Total cost"),
        ({"Labour": 1, "Parts": 2, "Cost centre": 4711}, ["Labour", "Parts"]),
        ({"Amount claimed": 5, "Amount paid": 4}, "Amount paid"),
        ({"Estimated cost": 5, "Labour cost": 1, "Material cost": 2}, ["Labour cost", "Material cost"]),
        ({"ESTLABCOST": 5, "ACTLABCOST": 1, "ACTMATCOST": 2}, ["ACTLABCOST", "ACTMATCOST"]),
        ({"Net amount": 10, "Tax amount": 2, "Gross amount": 12}, "Gross amount"),
    ],
)
def test_the_cost_is_what_was_spent_in_all(costs, chosen, begin):
    config = load_config(begin(log=log(**costs)))
    assert (config.sources["log"].columns["cost"], config.open_questions) == (chosen, ())


def test_hours_that_do_not_grow_are_no_meter(begin):
    hours = np.random.default_rng(1).integers(1, 9, ROWS)
    source = load_config(begin(log=log(Hours=hours, Miles=np.arange(ROWS) * 50))).sources["log"]
    assert source.meters == {"miles": "Miles"}


def test_the_start_and_end_of_a_job_are_no_life(begin):
    jobs = log().rename({"Date": "Start"}).with_columns(End=pl.col("Start") + timedelta(2))
    config = load_config(begin(log=jobs))
    assert (config.sources["log"].columns["date"], config.models["log"].kind) == ("Start", "competing_risks")


@pytest.mark.parametrize("survivors_dated", [True, False])
def test_a_life_table_with_a_status(survivors_dated, begin):
    failed = np.arange(ROWS) % 4 == 0
    table = pl.DataFrame(
        {
            "Serial": [f"S{n}" for n in range(ROWS)],
            "Installed": ago(np.full(ROWS, 731)),
            "End date": ago(np.where(failed, np.linspace(18, 726, ROWS), 1 if survivors_dated else np.nan)),
            "Status": np.where(failed, "Failed", "Running"),
        }
    )
    group = counts(begin(table=table), TODAY)
    assert (group.units, group.failures, group.failed_share) == (ROWS, 30, 0.25)
    assert group.rate == pytest.approx(30 / (30 + 2 * 90), rel=0.02)


def test_a_removal_may_or_may_not_be_a_failure(begin):
    table = {
        "Serial": range(ROWS),
        "Installed": ago([700] * ROWS),
        "Removed": ago(cycle(100, np.nan, np.nan)),
    }
    (text,) = questions(begin(table=pl.DataFrame(table))).values()
    assert "'Removed' (40 of 120 rows)" in text


def test_claims_that_repeat_the_date_of_sale_lack_their_survivors(begin, tmp_path):
    claims = log(Sold=ago([800] * ROWS)).with_columns(Asset=pl.int_range(ROWS) % 100)
    (text,) = questions(begin(claims=claims)).values()
    assert "never failed" in text
    listed = pl.read_csv(tmp_path / "units_of_claims.csv", try_parse_dates=True)
    assert listed["in_service_date"].to_list() == ago([800] * 100)


def fleet(seed, *, shape=1.0, entered=(0, 1500), kept=np.inf, cover=np.inf):
    """200 units on a power-law process, with records for the last `kept` days and up to the age `cover`."""
    rng = np.random.default_rng(seed)
    ages = rng.uniform(*entered, 200).round() + 1
    unit = np.repeat(np.arange(200), rng.poisson(3 * (ages / 1500) ** shape))
    age = ages[unit] * rng.uniform(size=len(unit)) ** (1 / shape)
    seen = (ages[unit] - age < kept) & (age < cover)
    return {
        "units": pl.DataFrame({"VIN": range(200), "Sold": ago(ages)}),
        "claims": pl.DataFrame({"VIN": unit[seen], "Repaired": ago((ages[unit] - age)[seen])}),
    }


@pytest.mark.parametrize("entered", [(0, 1500), (1499, 1500)])
@pytest.mark.parametrize("shape", [0.6, 1, 3])
def test_records_that_began_late_are_told_from_wear_out(shape, entered, tmp_path):
    for kept in (np.inf, 600):
        for name, frame in fleet(2, shape=shape, entered=entered, kept=kept).items():
            frame.write_csv(tmp_path / f"{name}.csv")
        starter = compose([tmp_path / "units.csv", tmp_path / "claims.csv"], tmp_path)
        config = parse_config(starter.toml(), tmp_path / "a.toml")
        model = config.models["claims"]
        assert (model.observed_to, config.open_questions) == (None, ())
        if kept == np.inf:
            assert model.observed_from is None
        elif (shape, entered) != (3, (1499, 1500)):  # There the log opens on a rising rate, as wear-out does.
            assert abs((TODAY - model.observed_from).days - kept) < 15


def test_claims_that_stop_at_an_age_raise_the_question_of_cover(begin):
    config = begin(**fleet(3, cover=730))
    assert list(questions(config)) == ["models.claims.limit"]
    assert load_config(accept(config)).models["claims"].limit == {"days": 730}


def test_orders_dated_ahead_in_a_live_log_are_asked_about(begin):
    planned = pl.DataFrame({"Asset": ["M1"], "Date": ago([-40])})
    (text,) = questions(begin(log=pl.concat([log(), planned]))).values()
    assert f"row 122 on {TODAY + timedelta(40)}" in text


def test_exports_of_one_log_share_a_model_whatever_their_names(begin):
    units = pl.DataFrame({"Asset": log()["Asset"].unique(), "Installed": ago([740] * 11)})
    assert counts(begin(units=units, old=log()[:60], recent=log(Note="x")[60:]), TODAY).failures == ROWS


def test_a_file_of_planned_work_is_no_second_log_of_failures(begin):
    assert counts(begin(breakdowns=log()[::2], inspections=log()[1::2]), TODAY).failures == 60


def test_a_sheet_for_each_machine(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        for (name,), rows in log(Fault="Leak").group_by("Asset", maintain_order=True):
            rows.drop("Asset").write_excel(book, name)
    config = start(tmp_path, tmp_path / "book.xlsx")
    assert "'(sheet)' (M0, M1, M2)" in questions(config)["sources.book.columns.unit_id"]
    group = counts(accept(config), TODAY)
    assert (group.units, group.failures) == (11, ROWS)


def test_later_guesses_follow_an_answer(tmp_path):
    (tmp_path / "log.csv").write_text("Asset,Date\nA,01/02/2020\nA,01/03/2020\nA,01/04/2020\n")
    starter = compose(
        [tmp_path / "log.csv"], tmp_path, asker=lambda _, asked: Answer([*asked.options.values()][1])
    )
    config = parse_config(starter.toml(), tmp_path / "a.toml")
    assert (config.sources["log"].date_format, config.models["log"].observed_to) == (
        "%m/%d/%Y",
        date(2020, 1, 4),
    )


HEADERS = [
    *(
        "Asset",
        "Site",
        "Claim No",
        "Date",
        "Installed",
        "Removed",
        "Failed on",
        "Status",
        "Order type",
        "Mode",
    ),
    *(
        "Hours",
        "Labour cost",
        "Parts cost",
        "Qty",
        "Year",
        "Month",
        "Day",
        "Text",
        "x",
        "y",
        "n",
        "Failures",
        "Hours lower",
        "Hours upper",
        "Entry age",
        "Failure hours",
        "Year built",
        'it\'s "x" # [y]',
    ),
]
CELLS = [
    ["A", "B", "C", ""],
    ["1", "2", "0", "12", "2020"],
    ["2020-01-31", "2021-06-15", "2023-03-01", ""],
    ["01/02/2020", "03/04/2021"],
    ["5", "7+", "inf", ""],
    ["Left censored", "Recall", "Scrapped", "a", "A"],
    ["Failed", "Censored", "PM", "Cancelled", "it's '''"],
    [""],
]


@st.composite
def tables(draw):
    headers = draw(st.lists(st.sampled_from(HEADERS), min_size=1, max_size=7, unique=True))
    rows = draw(st.integers(1, 8))
    pools = [st.sampled_from(draw(st.sampled_from(CELLS))) for _ in headers]
    return pl.DataFrame(
        {
            name: draw(st.lists(pool, min_size=rows, max_size=rows))
            for name, pool in zip(headers, pools, strict=True)
        }
    )


@given(st.lists(tables(), min_size=1, max_size=2), st.sampled_from([None, 0, -1]))
def test_any_tables_and_answers_give_a_valid_config_or_a_message(tmp_path_factory, frames, choice):
    def asker(_, asked):
        if choice is None or asked.words:
            return None
        return Answer(list(asked.options.values())[choice])

    folder = tmp_path_factory.mktemp("any")
    files = [folder / f"{name}.csv" for name in "ab"[: len(frames)]]
    for file, frame in zip(files, frames, strict=True):
        frame.write_csv(file)
    try:
        starter = compose(files, folder, asker=asker)
    except InputError as error:
        assert ".csv" in str(error)
        return
    (config := folder / "reliability.toml").write_text(starter.toml())
    assert len(load_config(config).open_questions) <= sum(len(draft.edits) for draft in starter.drafts)
    assert load_config(accept(config)).open_questions == ()
