"""The likelihood of units that never claimed and were never read: no event, averaged over their usage."""

from dataclasses import dataclass

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.folding import log_sum_and_shares
from prefect_reliability.estimators.core.incomplete import UnknownUsage
from prefect_reliability.estimators.repairable.cohorts import Cohorts
from prefect_reliability.estimators.repairable.likelihood import (
    Block,
    Expansion,
    add_cohort_derivatives,
    expansion,
    log_no_event,
    no_event_slopes,
)


@dataclass(frozen=True, eq=False)
class UnknownUsageTerm:
    """`cohorts` has one row for each cohort and usage rate. `free` is the usage's own parameters."""

    cohorts: Cohorts
    blocks: list[Block]
    usage: UnknownUsage

    def sizes(self, coef: Floats, variance: Floats, free: Floats) -> Floats:
        """How many units each row is expected to hold, given that they had no event."""
        prior = self.usage.log_weights(free)
        shares = [_posterior(block.means(coef).sum(axis=1), variance, prior)[1] for block in self.blocks]
        return self.cohorts.size * np.concatenate(shares).ravel()

    def expand(self, coef: Floats, variance: Floats, free: Floats, derivatives: bool) -> Expansion:
        """For a batch of one. The usage's parameters come after the variance."""
        own = coef.size + 1
        total = expansion(1, own + len(free), derivatives)
        prior, eta = self.usage.log_weights(free), variance[:, None]
        nodes, at_rate = len(prior), np.zeros(len(prior))
        total.value[:], seen_gradient, seen_hessian = self.usage.seen_derivatives(free)
        prior_slopes, prior_bends = self.usage.log_weight_slopes(free)
        for block in self.blocks:
            count = self.cohorts.size[block.rows][::nodes]
            if total.hessian is None:
                total.value[:] += count @ _posterior(block.means(coef).sum(axis=1), variance, prior)[0]
                continue
            slopes, bends = block.slopes(coef)
            mean = slopes[:, :, 1].sum(axis=1)
            logs, shares = _posterior(mean, variance, prior)
            total.value[:] += count @ logs
            size = count[:, None] * shares
            at_rate += size.sum(axis=0)
            add_cohort_derivatives(total, block, slopes, bends, eta, size.ravel(), np.zeros_like(mean))
            # Louis's identity: not knowing the rate gives back the variance of the score across rates.
            scores = np.vstack(
                [
                    -slopes.reshape(coef.size, -1) / (1 + eta * mean),
                    no_event_slopes(mean, eta)[0],
                    np.tile(prior_slopes, len(count)),
                ]
            ).reshape(-1, len(count), nodes)
            scores -= (scores * shares).sum(axis=2, keepdims=True)
            rooted = (scores * np.sqrt(size)).reshape(len(scores), -1)
            total.hessian[0] += rooted @ rooted.T
        if total.hessian is not None:
            total.gradient[0, own:] += seen_gradient + prior_slopes @ at_rate
            total.hessian[0, own:, own:] += seen_hessian + prior_bends @ at_rate
        return total


def _posterior(mean: Floats, variance: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """Each cohort's log chance of no event, and its posterior over the rates."""
    joint = log_no_event(mean, variance[:, None]).reshape(-1, len(prior)) + prior
    return log_sum_and_shares(joint, axis=1)
