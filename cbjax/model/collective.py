"""`Collective`: a model whose risks may each have several columns."""

from typing import NoReturn, Self

from cbjax.errors import DataError
from cbjax.margins.effects import NO_CONDITIONS, Effects
from cbjax.margins.parts import Parts
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.numerics.pytree import Array, namespace


class Collective(CombBernoulli):
    """The model that `cb.fit` gives for a ledger.

    The columns of its copula, its severity and its effects are the `parts` of its risks. It also
    holds the `fields` of their margins.
    """

    static = ("names", "parts")
    effects: Effects
    parts: Parts = Parts((), ())  # Each model has its own.

    @property
    def dim(self) -> int:
        """The number of parts."""
        return self.parts.dim

    @property
    def p(self) -> Array:  # type: ignore[override]
        """Each part's probability of a claim, with every term 0 and an exposure of 1."""
        log_p = self.log_chances(NO_CONDITIONS)[:, 0]
        return namespace(log_p).exp(log_p)

    def with_effects(self, effects: Effects) -> Self:
        return self.replace(effects=effects)

    def _no_table(self, *_: object, **__: object) -> NoReturn:
        """Refused, since a table of totals does not say what a ledger's claims were."""
        raise DataError(
            "This model is of a ledger's claims, and not of a table. Use the fit's own log_prob, "
            "simulate, simulate_claims or risk."
        )

    log_prob = cdf = survival = sample = _no_table
