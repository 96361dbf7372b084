"""The one place where the estimators are chosen and put together."""

from cbjax.dependence.events import EventsFromQuietRows, EventsInLikelihood
from cbjax.dependence.full.quadrature import Quadrature
from cbjax.dependence.full.stochastic import Stochastic
from cbjax.dependence.pairwise.estimator import Pairwise
from cbjax.dependence.protocol import Estimator, IntervalEstimator, PairEstimator
from cbjax.hints import Optimizer
from cbjax.specification.record import Specification


def pair_estimator(
    specification: Specification, optimizer: Optimizer | None = None
) -> PairEstimator:
    """The one that gives raw pairwise estimates."""
    pairs = Pairwise(optimizer)
    return EventsFromQuietRows(pairs, pairs) if specification.event else pairs


def interval_estimator(specification: Specification) -> IntervalEstimator:
    """The one that intervals rest on. For the stochastic route that is the evaluated likelihood."""
    if specification.method == "pairwise":
        return pair_estimator(specification, specification.optimizer)
    kind = EventsInLikelihood if specification.event else Quadrature
    # A user's optimizer belongs to the method asked for, and not to its warm start.
    pairs = pair_estimator(specification)
    return kind(pairs, specification.optimizer, made_the_fit=not specification.stochastic)


def choose_estimator(specification: Specification, dim: int) -> Estimator:
    """The one that makes the fit."""
    if not specification.stochastic:
        return interval_estimator(specification)
    stochastic = Stochastic(specification.search(dim), specification.optimizer)
    return EventsFromQuietRows(stochastic, Pairwise()) if specification.event else stochastic
