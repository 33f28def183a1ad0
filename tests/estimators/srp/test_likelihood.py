import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import softmax
from srp_reference import assignments, brute_force, expansion, one_system, scipy_life

from prefect_reliability.estimators import InvalidDataError, fit_life, fit_srp, simulate_srp
from prefect_reliability.estimators.core.distributions import DISTRIBUTIONS
from prefect_reliability.estimators.srp import kernels
from prefect_reliability.estimators.srp.exact import ExactSum
from prefect_reliability.estimators.srp.monte_carlo import Chains
from prefect_reliability.estimators.srp.part_ages import part_ages
from prefect_reliability.estimators.srp.systems import as_systems

NAMES = list(DISTRIBUTIONS)


@pytest.mark.parametrize(
    ("ages", "end", "slots", "shape", "scale", "expected"),
    [  # Computed independently, as sums over the assignments.
        ([0.4, 0.7, 1.0, 1.1, 1.15], 1.2, 3, 3, 1, 2.1563288200),
        ([0.4, 0.7, 0.7, 1.0, 1.1, 1.15], 1.2, 3, 3, 1, 1.6251936408),
        ([0.4, 0.7, 0.7, 1.0, 1.1, 1.15], 1.2, 3, 0.8, 1, 1.9425033125),
        (list(np.arange(1, 21) / 10), 2.1, 16, 3, 1.5, 16.7903476266),
    ],
)
def test_reference_values(ages, end, slots, shape, scale, expected):
    assert expansion(one_system(ages, end, slots), "weibull", shape, scale)[0] == pytest.approx(
        expected, abs=1e-9
    )


@st.composite
def histories(draw):
    """Up to six events on a coarse grid, so that many tie; some with positions, and some of those preventive."""
    slots = draw(st.integers(1, 4))
    rows = draw(
        st.lists(
            st.tuples(st.integers(1, 8), st.integers(-slots, slots - 1), st.booleans()),
            min_size=1,
            max_size=6,
        )
    )
    rows = sorted(
        ((age / 5, kept and place >= 0, place if place >= 0 else None) for age, place, kept in rows),
        key=lambda row: row[:2],
    )
    ages, preventive, positions = map(list, zip(*rows, strict=True))
    return ages, ages[-1] + draw(st.sampled_from([0.0, 0.3])), slots, positions, preventive


@settings(max_examples=80)
@given(histories(), st.sampled_from(NAMES), st.floats(0.5, 6), st.floats(0.4, 3))
def test_exact_sum_is_the_brute_force_sum(history, name, shape, scale):
    ages, end, slots, positions, preventive = history
    expected = brute_force(ages, end, slots, scipy_life(name, shape, scale), positions, preventive)
    if expected == -np.inf:
        with pytest.raises(InvalidDataError, match="Unit 1 has"):
            one_system(*history)
    else:
        assert expansion(one_system(*history), name, shape, scale)[0] == pytest.approx(
            expected, rel=1e-9, abs=1e-9
        )


MIXED = (
    [0.3, 0.5, 0.5, 0.9, 1.1, 1.4, 1.6],
    1.9,
    3,
    [None, 1, None, 0, None, 1, None],
    [False] * 3 + [True] + [False] * 3,
)
NAMELESS = ([0.3, 0.5, 0.5, 0.9, 1.1, 1.4, 1.6], 1.9, 3, None, None)
PAIR = ([0.4, 0.6, 0.9, 1.3, 1.5, 1.8, 2.2], 2.4, 2, [None, None, 0, None, None, None, 1], None)


@pytest.mark.parametrize("name", NAMES)
def test_slopes_are_those_of_the_brute_force_sum(name):
    ages, end, slots, *known = MIXED

    def height(level, log_shape):
        shape = 2.5 * np.exp(log_shape)
        return brute_force(ages, end, slots, scipy_life(name, shape, 0.8 * np.exp(-level / shape)), *known)

    step = 1e-3
    grid = np.array([[height(i * step, j * step) for j in (-1, 0, 1)] for i in (-1, 0, 1)])
    cross = (grid[2, 2] - grid[2, 0] - grid[0, 2] + grid[0, 0]) / 4
    bends = np.array([[np.diff(grid[:, 1], 2)[0], cross], [cross, np.diff(grid[1], 2)[0]]]) / step**2
    _, gradient, hessian = expansion(one_system(*MIXED), name, 2.5, 0.8)
    assert gradient == pytest.approx(
        np.array([grid[2, 1] - grid[0, 1], grid[1, 2] - grid[1, 0]]) / 2 / step, abs=1e-4
    )
    assert hessian == pytest.approx(bends, abs=1e-3)


@pytest.mark.parametrize("history", [MIXED, NAMELESS, PAIR])
@pytest.mark.parametrize(
    ("name", "shape"), [("weibull", 2.5), ("weibull", 1.0), ("lognormal", 0.8), ("loglogistic", 4)]
)
def test_chain_and_filter_agree_with_brute_force(history, name, shape):
    ages, end, slots, *known = history
    totals, lasts = zip(*assignments(ages, end, slots, scipy_life(name, shape, 0.8), *known), strict=True)
    born = np.array([*ages, 0.0])[np.array(lasts)]
    mean_square_age = softmax(totals) @ ((end - born) ** 2).sum(axis=1)

    systems, law = one_system(*history), DISTRIBUTIONS[name]
    _, age, count = part_ages(systems, law, np.log(0.8), 1 / shape)
    assert count.sum() == pytest.approx(slots)
    assert count @ age**2 == pytest.approx(mean_square_age, abs=1e-4)

    chains = Chains(systems, np.array([0]), law, np.log(0.8), seed=1)
    reading = chains.read(np.array([0.0, np.log(shape)]), 40_000)
    _, gradient, hessian = expansion(systems, name, shape, 0.8)
    assert (np.abs(reading.score - gradient) <= 5 * np.sqrt(np.diag(reading.noise).clip(1e-12))).all()
    assert reading.curvature + reading.missing == pytest.approx(hessian, rel=0.05, abs=0.25)
    sampled = chains.running @ (end - systems.age) ** 2 + (slots - chains.running.sum()) * end**2
    assert sampled == pytest.approx(mean_square_age, rel=0.02)


@pytest.mark.parametrize("name", NAMES)
def test_compiled_distributions_are_the_shared_ones(name):
    law, z = DISTRIBUTIONS[name], np.array([-30.0, -4, -0.2, 0.7, 5, 29, 45])
    _, log_sf, hazard, rise, _ = np.array(
        [kernels.standard((kernels.CODES[name], 0.0, 1.0, 0.0), np.exp(one)) for one in z]
    ).T
    assert log_sf == pytest.approx(law.log_sf(z), rel=1e-9)
    assert -hazard == pytest.approx(law.log_sf_slopes(z)[0], rel=1e-9)
    assert -hazard * rise == pytest.approx(law.log_sf_slopes(z)[1], rel=1e-5, abs=1e-9)


def test_exponential_lives_have_the_poisson_likelihood_at_any_length():
    ages = np.sort(np.random.default_rng(0).uniform(0, 150, 300)).tolist()
    assert expansion(one_system(ages, 150.0, 2), "weibull", 1, 1)[0] == pytest.approx(300 * np.log(2) - 300)


def test_a_history_wildly_at_odds_with_the_life_does_not_underflow():
    life = scipy_life("weibull", 3, 1)
    value = expansion(one_system([20.0, 21.0], 22.0, 3), "weibull", 3, 1)[0]
    assert value == pytest.approx(brute_force([20.0, 21.0], 22.0, 3, life))


@settings(max_examples=12)
@given(st.integers(1, 5), st.sampled_from(NAMES), st.integers(0, 10_000))
def test_one_slot_or_known_positions_give_the_plain_life_fit(slots, name, seed):
    events, units = simulate_srp(
        np.linspace(1, 3, 8), slots, 2, 1, distribution=name, positions_known=1, seed=seed
    )
    assume(events.height > 3)
    time, failed = [], []
    for unit, end, _ in units.iter_rows():
        for slot in range(1, slots + 1):
            ages = events.filter(unit_id=unit, position=slot)["age"].to_list()
            time += np.diff([0, *ages, end]).tolist()
            failed += [True] * len(ages) + [False]
    plain = fit_life(time, failed, name)
    fit = fit_srp(events.drop("position") if slots == 1 else events, units, slots, name)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood)
    for column in ("estimate", "std_error", "lower", "upper"):
        assert fit.parameters[column].to_list() == pytest.approx(
            plain.parameters[column].to_list(), rel=1e-4, abs=1e-5
        )


def test_a_fleet_is_the_sum_of_its_systems_whatever_the_threads():
    slots = np.resize([2, 3, 5, 40], 24)
    events, units = simulate_srp(4 / slots + 0.3, slots, 2, 1, positions_known=0.2, seed=3)
    alone = [
        expansion(
            as_systems(events.filter(unit_id=unit), units.filter(unit_id=unit), "slots"), "weibull", 2, 1
        )[0]
        for unit in units["unit_id"]
    ]
    assert expansion(as_systems(events, units, "slots"), "weibull", 2, 1)[0] == pytest.approx(sum(alone))

    systems = as_systems(*simulate_srp(np.full(600, 1.3), 8, 3, 1), 8)
    exact, law = ExactSum.of(systems), DISTRIBUTIONS["weibull"]
    one, three = (exact.sums(law, 0.0, np.array([0.0, 1.0]), np.zeros(0), threads) for threads in (1, 3))
    assert (one == three).all()
    one, three = (
        Chains(systems, exact.chosen, law, 0.0, 0).read(np.array([0.0, 1.0]), 100, threads)
        for threads in (1, 3)
    )
    assert (one.score == three.score).all()


def test_renewing_a_whole_unit_starts_a_new_system():
    events = pl.DataFrame(
        {
            "unit_id": "a",
            "age": [0.5, 0.9, 1.0, 1.0, 1.6, 1.8],
            "action": ["failure"] * 3 + ["preventive"] + ["failure"] * 2,
        }
    )
    whole = as_systems(events, {"unit_id": ["a"], "end": [2.2]}, 3)
    life = scipy_life("weibull", 2, 1)
    expected = brute_force([0.5, 0.9, 1.0], 1.0, 3, life) + brute_force([0.6, 0.8], 1.2, 3, life)
    assert expansion(whole, "weibull", 2, 1)[0] == pytest.approx(expected)
