"""Exposure against a plain reference that walks through each unit's history, one row at a time."""

import math
import random
import tempfile
from datetime import date, timedelta
from itertools import pairwise

import polars as pl
from group_data import load
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from prefect_reliability.warehouse import Warehouse

DAY_ZERO = date(2020, 1, 1)
SOURCES = """
[sources.units]
kind = "units"
[sources.log]
kind = "maintenance"
meters = { miles = "miles" }
"""
KINDS = {"process": '"competing_risks"', "slots": '"srp"\nslots = 9', "lives": '"life"'}


def day(number):
    return None if number is None else DAY_ZERO + timedelta(number)


def simulate(rng):
    """Short histories on few days, so that ties and boundaries are the rule. Days are numbers."""
    units, log = [], []
    for number in range(60):
        sold = rng.randrange(25)
        retired = sold + rng.randrange(25) if rng.random() < 0.3 else None
        units.append(
            {"unit_id": f"u{number:02}", "sold": sold, "retired": retired, "plant": rng.choice("AB")}
        )
        miles, last = 0, None
        for when in sorted(
            rng.randint(sold, 40 if retired is None else retired) for _ in range(rng.randrange(9))
        ):
            miles += 0 if when == last else rng.randint(1, 40)
            last = when
            action = rng.choices(["failure", "preventive", "inspection", "end"], [12, 4, 1, 1])[0]
            component = rng.choice(["pump", "pump", "seal", *[None] * (action != "failure")])
            positions = ["L", "R", *[None] * (action != "failure")]
            log.append(
                {
                    "unit_id": f"u{number:02}",
                    "day": when,
                    "reported": when + rng.choice([0, 0, 5]),
                    "action": action,
                    "component": component,
                    "position": rng.choice(positions) if component else None,
                    "mode": rng.choice(["leak", "leak", "wear"]) if action == "failure" else None,
                    "miles": miles,
                }
            )
    return units, log


def follow(points, x):
    """Along straight lines between the points, and past the last at the average slope."""
    for (x0, y0), (x1, y1) in pairwise(points):
        if x0 <= x < x1:
            return y0 + (y1 - y0) * (x - x0) / (x1 - x0)
    (x0, y0), (x1, y1) = points[0], points[-1]
    return y1 + (y1 - y0) / (x1 - x0) * (x - x1)


def reference(unit, log, timeline, scale, as_of, since, until, limit):
    """One unit's windows, counted events and running parts, for leaks of its pumps."""
    start = max(0, since - unit["sold"])
    rows = []
    for row in log:
        if row["unit_id"] == unit["unit_id"] and row["reported"] <= as_of:
            time = row["day"] - unit["sold"]
            rows.append({**row, "time": time + 0.5 * (row["action"] == "failure" and time == start)})
    rows.sort(
        key=lambda row: (row["time"], row["action"] != "failure", row["mode"] or "", not row["position"])
    )
    ends = [min(as_of, until), *([] if unit["retired"] is None else [unit["retired"]])]
    ends += sorted(row["day"] for row in rows if row["action"] == "end")[-1:]
    end = min(ends) - unit["sold"]
    end = min(end + 0.5 * (end == start), limit.get("days", math.inf))
    points = sorted(({0: 0} | {row["time"]: row["miles"] for row in rows}).items())
    if len(points) > 1 and "miles" in limit:
        within = [point for point in points if point[1] <= limit["miles"]]
        if within:
            ahead = [*within[-1:], *points[len(within) :]] if len(within) < len(points) else points
            end = min(
                end,
                math.inf
                if points[0][1] == points[-1][1]
                else follow([p[::-1] for p in ahead], limit["miles"]),
            )
        else:
            end = 0

    def reading(time):
        return time if scale == "days" else follow(points, time)

    if scale == "miles" and (len(points) < 2 or points[0][1] == points[-1][1]):
        return None
    windows, events, running = [], [], []
    for position in ("L", "R") if timeline == "lives" else (None,):
        origin, renewed, inside = 0, False, []
        for row in [*rows, None]:
            ours = row is not None and row["component"] in ("pump", None)
            leak = ours and row["action"] == "failure" and row["mode"] == "leak"
            if row is None:
                closes = True
            elif not ours or row["action"] in ("inspection", "end"):
                continue
            elif timeline == "lives":
                closes = row["position"] in (position, None)
            else:
                closes = row["action"] == "preventive" and row["position"] is None
                if leak or (timeline == "slots" and not closes):
                    inside.append((row["time"], "failure" if leak else "preventive"))
            if not closes:
                continue
            zero = reading(origin) if renewed else 0
            close = math.inf if row is None else row["time"]
            low, high = max(origin, start), min(close, end)
            if high > low and reading(high) > reading(low) + 1e-9:
                failed = timeline == "lives" and leak and close <= end
                windows.append((position, reading(low) - zero, reading(high) - zero, failed))
                events += [
                    (action, reading(time) - zero)
                    for time, action in [*inside, *[(close, "failure")] * failed]
                    if low < time <= high and reading(time) > reading(low)
                ]
            if row is None and (unit["retired"] is None or unit["retired"] > as_of):
                running.append((position, max(reading(as_of - unit["sold"]) - zero, 0)))
            origin, renewed, inside = close, True, []
    return windows, events, running


def rounded(rows):
    return sorted(
        tuple(round(float(cell), 6) if type(cell) in (int, float) else cell for cell in row) for row in rows
    )


@settings(max_examples=7, phases=[Phase.generate])  # A fleet drawn from a seed does not shrink.
@given(
    seed=st.integers(0, 10_000),
    scale=st.sampled_from(["days", "miles"]),
    as_of=st.integers(20, 45),
    since=st.integers(0, 15),
    until=st.integers(25, 50),
    limit=st.fixed_dictionaries({}, optional={"days": st.integers(5, 30), "miles": st.integers(30, 150)}),
)
def test_every_timeline_matches_the_reference(seed, scale, as_of, since, until, limit):
    units, log = simulate(random.Random(seed))
    models = "".join(
        f"""
        [models.{timeline}]
        kind = {kind}
        scale = "{scale}"
        where = {{ component = "pump", mode = "leak" }}
        group_by = ["plant"]
        observed_from = {day(since)}
        observed_to = {day(until)}
        limit = {{ {", ".join(f"{name} = {value}" for name, value in limit.items())} }}
        """
        for timeline, kind in KINDS.items()
    )
    unit_rows = [
        {
            "unit_id": one["unit_id"],
            "in_service_date": day(one["sold"]),
            "retired_date": day(one["retired"]),
            "plant": one["plant"],
        }
        for one in units
    ]
    log_rows = [{**row, "date": day(row["day"]), "reported_date": day(row["reported"])} for row in log]
    with tempfile.TemporaryDirectory() as folder:
        config = load(folder, SOURCES + models, units=pl.DataFrame(unit_rows), log=pl.DataFrame(log_rows))
        built = {
            name: Warehouse(config.warehouse_path).model_input(config, name, day(as_of)) for name in KINDS
        }

    for timeline, groups in built.items():
        assert [data.group for data in groups] == ["A", "B"]
        for data in groups:
            members = [unit for unit in units if unit["plant"] == data.group and unit["sold"] <= as_of]
            assert data.units["unit_id"].to_list() == [unit["unit_id"] for unit in members]
            check_links(data)
            windows = data.windows if timeline == "lives" else data.windows.with_columns(failed=False)
            found = (
                windows.select("unit_id", "position", f"start:{scale}", f"end:{scale}", "failed").rows(),
                data.events.select("unit_id", "action", f"age:{scale}").rows(),
                data.running.select("unit_id", "position", f"age:{scale}").rows(),
            )
            for unit in members:
                expected = reference(unit, log, timeline, scale, as_of, since, until, limit)
                for rows, wanted in zip(found, expected or (), strict=False):
                    own = [row[1:] for row in rows if row[0] == unit["unit_id"]]
                    assert rounded(own) == rounded(wanted), (
                        timeline,
                        unit,
                        [r for r in log if r["unit_id"] == unit["unit_id"]],
                    )


def check_links(data):
    """The promises of `GroupData` about its row numbers and ages."""
    scale = data.model.scale
    assert data.windows["window"].to_list() == list(range(data.windows.height))
    for frame in (data.windows, data.events, data.running):
        assert data.units["unit_id"].gather(frame["unit"]).equals(frame["unit_id"])
    for frame in (data.events, data.running.drop_nulls("window")):
        assert data.windows["unit"].gather(frame["window"]).equals(frame["unit"])
    own = data.windows[data.events["window"]]
    assert (own[f"start:{scale}"] < data.events[f"age:{scale}"]).all()
    assert (data.events[f"age:{scale}"] <= own[f"end:{scale}"]).all()
    assert data.events.equals(data.events.sort("window", f"age:{scale}", maintain_order=True))
