"""The scheduler against brute force, and the rules that it may never break."""

from datetime import date
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from prefect_reliability.planning.schedule import capacity as solver
from prefect_reliability.planning.schedule.booking import NO_DAY, book
from prefect_reliability.planning.schedule.jobs import Jobs
from prefect_reliability.planning.schedule.visits import merge
from prefect_reliability.planning.schedule.workshop import Workshop

MONDAY = date(2024, 1, 1)
WEEKDAYS = (True,) * 5 + (False,) * 2


def make(day, **given):
    size = len(day)
    values = {
        "late": 0.0,
        "early": 0.0,
        "bend": 1.0,
        "deadline": False,
        "load": 1.0,
        "unit": np.arange(size),
        "depot": 0,
    }
    return Jobs(
        day=np.asarray(day),
        **{key: np.broadcast_to(value, size).copy() for key, value in (values | given).items()},
    )


def random_jobs(rng, size, days, **given):
    day = np.maximum(rng.integers(-days // 2, days, size), 0)
    return make(day, late=(day == 0) * rng.exponential(10, size), bend=rng.exponential(1, size), **given)


def shop(capacity=np.inf, **more):
    return Workshop(**{"today": MONDAY, "horizon_days": 21, "capacity": np.atleast_1d(capacity) * 1.0} | more)


def costs_by_week(jobs, weeks):
    """Each job's cheapest day in each week, tried day by day; then the cost of leaving it out."""
    each_day = np.array([jobs.penalty(day) for day in range(7 * weeks)]).reshape(weeks, 7, -1)
    return np.column_stack([each_day.min(axis=1).T, jobs.penalty(14 * weeks + 7)])


def cost_of(booking, table):
    return table[np.arange(len(table)), np.where(booking.day == NO_DAY, -1, booking.day // 7)].sum()


@pytest.mark.parametrize("mixed", [False, True])
def test_small_cases_match_brute_force(mixed):
    every_choice = np.array(list(product(range(4), repeat=7)))
    for seed in range(25):
        rng = np.random.default_rng(seed)
        jobs = random_jobs(rng, 7, 21, load=rng.choice([1.0, 1.5, 2.0], 7) if mixed else 1.0)
        capacity, table = float(rng.integers(1, 4)), costs_by_week(jobs, 3)
        fits = np.all([(every_choice == week) @ jobs.load <= capacity for week in range(3)], axis=0)
        least = table[np.arange(7), every_choice[fits]].sum(axis=1).min()
        exact, quick = (book(jobs, shop(capacity, time_limit_seconds=limit)) for limit in (30, 0))
        assert cost_of(exact, table) == pytest.approx(least)
        assert exact.loads[0].gap == pytest.approx(0, abs=1e-6)
        assert cost_of(quick, table) * (1 - quick.loads[0].gap) <= least * (1 + 1e-7)


@pytest.mark.parametrize(("size", "capacity"), [(300, 50), (1500, 20)])
def test_larger_cases_match_the_hungarian_method_and_the_fallback_owns_its_gap(size, capacity):
    jobs = random_jobs(np.random.default_rng(size), size, 42)
    table = costs_by_week(jobs, 6)
    gains = np.repeat(table[:, :-1] - table[:, -1:], capacity, axis=1)
    least = table[:, -1].sum() + gains[linear_sum_assignment(gains)].sum()
    exact, quick = (
        book(jobs, shop(capacity, horizon_days=42, time_limit_seconds=limit)) for limit in (30, 0)
    )
    assert (exact.loads[0].method, cost_of(exact, table)) == ("highs", pytest.approx(least))
    assert quick.loads[0].method.startswith("fallback")
    assert cost_of(quick, table) * (1 - quick.loads[0].gap) <= least * (1 + 1e-7)
    assert quick.loads[0].gap < 0.02


@pytest.mark.parametrize("loads", [[1.0], [1.0, 2.5]])
def test_a_search_cut_short_gives_the_same_answer_wherever_it_stopped(loads):
    rng = np.random.default_rng(1)
    jobs = random_jobs(rng, 200, 42, load=rng.choice(loads, 200))
    stopped, never = (book(jobs, shop(30, horizon_days=42, time_limit_seconds=limit)) for limit in (1e-9, 0))
    assert stopped.loads[0].method == "fallback after time limit"
    assert stopped.day.tolist() == never.day.tolist()


def test_a_problem_too_large_for_highs_is_priced_from_a_sample(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_CHOICES_EQUAL_LOADS", 100)
    monkeypatch.setattr(solver, "_SAMPLED_CHOICES", 3000)
    load = book(random_jobs(np.random.default_rng(0), 5000, 42), shop(800, horizon_days=42)).loads[0]
    assert (load.method, load.booked.tolist()) == ("fallback", [800] * 6)
    assert 0 < load.gap < 0.05


@given(
    st.integers(0, 10**6),
    st.integers(1, 40),
    st.integers(0, 6),
    st.sampled_from([0.0, 30.0]),
    st.sampled_from([0, 5]),
)
def test_capacity_calendar_and_frozen_days_always_hold(seed, horizon, weekday, setup, limit):
    rng, size = np.random.default_rng(seed), 30
    jobs = random_jobs(
        rng,
        size,
        50,
        load=rng.choice([1.0, 2.0], size),
        unit=rng.integers(0, 15, size),
        depot=rng.integers(0, 3, size),
        deadline=rng.random(size) < 0.2,
    )
    today, holiday = date(2024, 1, 1 + weekday), date(2024, 1, 9)
    workshop = shop(
        [2, 5, np.inf],
        today=today,
        horizon_days=horizon,
        working=WEEKDAYS,
        holidays=(holiday,),
        setup_cost=setup,
        time_limit_seconds=limit,
    )
    frozen = np.where(np.arange(size) == 0, horizon - 1, NO_DAY)
    day = book(jobs, workshop, frozen).day
    assert day[0] == horizon - 1
    assert (day[jobs.depot == 2] >= 0).all()
    assert np.is_busday(np.datetime64(today) + day[1:][day[1:] >= 0], holidays=[holiday]).all()
    for depot, capacity in enumerate([2, 5]):
        here = (jobs.depot == depot) & (day >= 0) & (day < horizon)
        assert (np.bincount((day[here] + weekday) // 7, jobs.load[here]) <= capacity).all()


def test_overdue_work_goes_in_order_of_what_delay_costs_and_is_spread_over_the_days():
    booking = book(
        make([0] * 12, late=np.arange(12.0) + 1, bend=1e-6), shop(5, horizon_days=14, working=WEEKDAYS)
    )
    assert booking.day.tolist() == [NO_DAY, NO_DAY, 11, 10, 9, 8, 7, 4, 3, 2, 1, 0]


def test_work_with_room_keeps_its_own_day():
    assert book(make([0, 3, 4, 11, 500]), shop(5, working=WEEKDAYS)).day.tolist() == [0, 3, 4, 11, 500]


def test_a_weekend_job_takes_the_nearer_working_day_but_never_passes_a_deadline():
    jobs = make([5, 6, 6], deadline=[False, False, True])
    assert book(jobs, shop(working=WEEKDAYS)).day.tolist() == [4, 7, 4]


def test_merging_matches_brute_force():
    every_choice = np.array(list(product(range(12), repeat=4)))
    visits_made = np.array([len(set(days)) for days in every_choice])
    for seed in range(40):
        rng = np.random.default_rng(seed)
        deadline, setup = rng.random(4) < 0.25, rng.exponential(15)
        jobs = random_jobs(rng, 4, 12, unit=0, deadline=deadline, early=deadline * rng.exponential(2, 4))
        allowed = ~((every_choice > jobs.day) & deadline).any(axis=1)
        least = (jobs.penalty(every_choice).sum(axis=1) + setup * visits_made)[allowed].min()
        visits, visit = merge(jobs, setup, np.array([np.inf]))
        assert jobs.penalty(visits.day[visit]).sum() + setup * len(visits) == pytest.approx(least)


def test_only_jobs_on_one_unit_merge_and_only_where_they_fit():
    jobs = make([2, 4, 4, 18], unit=[0, 0, 1, 0])
    booking = book(jobs, shop(setup_cost=10))
    assert (booking.day.tolist(), booking.shared.tolist()) == ([3, 3, 4, 18], [1, 1, 0, 0])
    assert not book(jobs, shop(1, setup_cost=10)).shared.any()


def test_a_visit_that_finds_no_room_is_broken_up():
    jobs = make([0, 0, 0, 0], unit=[0, 0, 1, 1], late=[9.0, 9, 2, 1])
    assert (book(jobs, shop(3, horizon_days=7, setup_cost=10)).day >= 0).tolist() == [True, True, True, False]
