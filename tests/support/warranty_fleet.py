"""A simulated warranty fleet whose whole future is known, as files or as one model's input on any date."""

from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import polars as pl

from prefect_reliability.schemas.model_input import GroupData

FIRST_SALE = date(2020, 1, 1)


def day(number):
    return FIRST_SALE + timedelta(int(number))


def _dates(numbers):
    return pl.Series(np.asarray(numbers) + (FIRST_SALE - date(1970, 1, 1)).days).cast(pl.Int32).cast(pl.Date)


@dataclass(frozen=True)
class WarrantyFleet:
    """Days count from `FIRST_SALE`. `unit` and what follows it describe claims, sorted by unit and age."""

    sold: np.ndarray
    use: np.ndarray
    unit: np.ndarray
    age: np.ndarray
    miles: np.ndarray
    wait: np.ndarray
    mode: np.ndarray
    cost: np.ndarray

    @classmethod
    def simulate(
        cls, rng, sold, rate, shape, *, days=1095, miles=None, frailty=0.0, delay=0.0, once=False, factor=1.0
    ):
        """Mode k claims at mean rate_k·age^shape_k, on miles where there is a limit of `miles`, else on days."""
        sold, units = np.asarray(sold, dtype=np.int64), len(sold)
        use = rng.lognormal(np.log(40), 0.5, units)
        usage_rates = use if miles else np.ones(units)
        reach = np.minimum(days * usage_rates, miles or np.inf)
        level = factor * (rng.gamma(1 / frailty, frailty, units) if frailty else np.ones(units))
        rate, shape = np.atleast_1d(rate), np.atleast_1d(shape)
        counts = rng.poisson(level[:, None] * rate * reach[:, None] ** shape)
        unit, mode = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(rate))
        exact = reach[unit] * rng.random(len(unit)) ** (1 / shape[mode]) / usage_rates[unit]
        order = np.lexsort((exact, unit))
        if once:
            order = order[np.diff(unit[order], prepend=-1) > 0]
        unit, mode, exact = unit[order], mode[order], exact[order]
        wait = np.rint(rng.exponential(delay, len(unit))).astype(np.int64)
        cost = np.round(rng.lognormal(np.log(300.0 * (1 + 2 * mode)), 0.8), 2)
        return cls(sold, use, unit, np.ceil(exact).astype(np.int64), exact * use[unit], wait, mode, cost)

    @property
    def happened(self):
        return self.sold[self.unit] + self.age

    def season(self, peak, depth, sharpness=1):
        """For each claim, its season's rate against that on day `peak` of the year, down to exp(−2·depth)."""
        return np.exp(2 * depth * (np.cos(np.pi * (self.happened - peak) / 365.25) ** (2 * sharpness) - 1))

    def thinned(self, rng, chance):
        """The fleet with each claim kept by its `chance`."""
        kept, claims = rng.random(len(chance)) < chance, ("unit", "age", "miles", "wait", "mode", "cost")
        return replace(self, **{name: getattr(self, name)[kept] for name in claims})

    def between(self, first, last, today=None):
        """The claims after day `first` and up to day `last`, on units sold by `today` (by default `first`)."""
        known = self.sold[self.unit] <= (first if today is None else today)
        return known & (self.happened > first) & (self.happened <= last)

    def owed(self, today):
        """The claims not reported by `today`, on units sold by then."""
        return (self.sold[self.unit] <= today) & (self.happened + self.wait > today)

    def units(self):
        return pl.DataFrame(
            {"unit_id": _names(np.arange(len(self.sold))), "in_service_date": _dates(self.sold)}
        )

    def claims(self):
        return pl.DataFrame(
            {
                "unit_id": _names(self.unit),
                "date": _dates(self.happened),
                "reported_date": _dates(self.happened + self.wait),
                "mode": pl.Series(list("abcdefgh")).gather(self.mode),
                "cost": self.cost,
                "miles": self.miles,
            }
        )

    def group(self, model, today, name="m", group=None):
        """What the warehouse would hand to `model` on day `today`, for simulations too many to load."""
        seen = ~self.owed(today) & (self.sold[self.unit] <= today)
        sold = np.flatnonzero(self.sold < today)
        unit, age = np.searchsorted(sold, self.unit[seen]), (today - self.sold[sold]).astype(float)
        claimed = np.bincount(unit, minlength=len(sold)) > 0
        end = np.minimum(age, model.limit.get("days", np.inf))
        rates, at = {"days": np.ones(len(sold))}, {"days": self.age[seen].astype(float)}
        if model.scale == "miles":
            rates["miles"], at["miles"] = np.where(claimed, self.use[sold], np.nan), self.miles[seen]
            end = np.fmin(end, model.limit["miles"] / rates["miles"])
        lives = model.windows() == "lives"
        if lives:
            end[unit] = at["days"]

        def scaled(prefix, days):
            return [pl.Series(f"{prefix}:{s}", days * rate, nan_to_null=True) for s, rate in rates.items()]

        text = pl.lit(None, pl.String)
        base = pl.DataFrame({"unit_id": _names(sold), "unit": np.arange(len(sold))}).with_columns(
            window="unit",
            quantity=1.0,
            usage_known=claimed | (len(rates) == 1),
            component=text,
            position=text,
        )
        base = base.with_columns(*scaled("origin", 0.0), *scaled("per_day", 1.0))
        windows = base.with_columns(*scaled("start", 0.0), *scaled("end", end), slack_days=age - end)
        running = base.with_columns(*scaled("age", age), renewed_date=_dates(self.sold[sold]))
        if lives:
            windows = windows.with_columns(*scaled("after", np.nan), failed=claimed, mode=text)
            running = running.filter(~claimed)
        events = self.claims().filter(seen).drop("miles")
        events = events.with_columns(
            *(pl.Series(f"age:{scale}", ages) for scale, ages in at.items()),
            window=unit,
            unit=unit,
            action=pl.lit("failure"),
            component=text,
            position=text,
            quantity=1.0,
        )
        units = base.with_columns(in_service_date=_dates(self.sold[sold]), listed=True, other_claims=False)
        frames = (units, windows, events, pl.DataFrame(), running)
        return GroupData(
            name, model, group, day(today), True, tuple(rates)[::-1], *frames, observed_to=day(today)
        )


def _names(numbers):
    return pl.Series(numbers).cast(pl.String)
