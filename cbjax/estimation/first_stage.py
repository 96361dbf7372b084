"""The one place where the first stage of a table, or that of a ledger, is chosen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from cbjax.claims.tables import LEAST_CLAIMS
from cbjax.estimation.ledgers import influence as ledger_influence
from cbjax.estimation.ledgers import refit as ledger_refit
from cbjax.estimation.ledgers import stage as ledger_stage
from cbjax.estimation.margins import refit
from cbjax.fitting import first_stage as stage
from cbjax.margins.estimation.severity import families_of
from cbjax.model import influence
from cbjax.model.base import ClaimsModel
from cbjax.model.collective import Collective
from cbjax.numerics.pytree import Array


class FirstStage(NamedTuple):
    """What the other stages ask of it. The claims are those of `Observations.arrays`.

    Attributes:
        fit: the margins of the user's own claims.
        refit: those of other claims, as traceable code.
        influence: each row's influence on them.
        has_enough: whether some claims can be refitted at all.
        severity_names: from a fitted model, the option `severity` for each risk.
    """

    fit: Callable[..., stage.Margins]
    refit: Callable[..., tuple[Any, Array]]
    influence: Callable[..., influence.MarginInfluence]
    has_enough: Callable[[Any], Array]
    severity_names: Callable[[Any], tuple[str, ...]]


_OF_TABLES = FirstStage(
    stage.fit_margins,
    refit.refit_margins,
    influence.margin_influence,
    lambda claims: (claims > 0).sum(1, dtype=claims.dtype).min() >= LEAST_CLAIMS,
    lambda model: tuple(family.name for family in families_of(model)),
)
_OF_LEDGERS = FirstStage(
    ledger_stage.fit_margins,
    ledger_refit.refit_margins,
    ledger_influence.margin_influence,
    lambda claims: jnp.array(True),  # A part with too few claims keeps its fitted severity.
    ledger_stage.severity_names,
)


def first_stage(kind: type[ClaimsModel]) -> FirstStage:
    """That of this class of models."""
    return _OF_LEDGERS if issubclass(kind, Collective) else _OF_TABLES
