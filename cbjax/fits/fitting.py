"""`fit` and `load`: from a user's table and options, or from a file, to a `Fit`."""

import inspect
import itertools
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from cbjax.data.observations import Inputs
from cbjax.data.tables import as_table, with_enough_claims
from cbjax.errors import DataError, check_count, listing
from cbjax.estimation.new_claims import with_claims
from cbjax.estimation.specification import Specification, check_size, specify
from cbjax.estimation.stages import estimate
from cbjax.fits import saving
from cbjax.fits.fit import Fit, Selection
from cbjax.fits.levy_fit import LevyFit
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.runtime.compiling import in_float64

Formula = str | Mapping[Hashable, str] | None


class Request(NamedTuple):
    """A table and the arguments of `fit`, checked."""

    table: pd.DataFrame
    specification: Specification
    inputs: Inputs
    options: dict[str, Any]

    @classmethod
    def of(cls, claims: Any, options: Mapping[str, Any]) -> "Request":
        if unknown := [name for name in options if name not in _DEFAULTS]:
            raise DataError(
                f"There is no option {listing(unknown)}. Those of cb.fit are "
                f"{listing(_DEFAULTS, 30)}."
            )
        table = as_table(claims)
        options = _DEFAULTS | dict(options)
        if options["min_claims"] is not None:
            options["min_claims"] = check_count("min_claims", options["min_claims"], 0)
            kept = with_enough_claims(table, options["min_claims"])
            options = for_risks(options, table.columns, kept.columns)
            table = kept
        check_size(*table.shape)
        inputs = Inputs(*(options[name] for name in Inputs._fields))
        return cls(table, specify(list(table.columns), options), inputs, options)


def for_risks(options: Mapping[str, Any], names: pd.Index, kept: pd.Index) -> dict[str, Any]:
    """The options, less what they say of the risks that are not kept."""
    gone = names.difference(kept, sort=False)
    is_kept = names.isin(kept)

    def narrowed(option: str, value: Any) -> Any:
        if option in ("covariates", "pool") or not len(gone):
            return value
        if isinstance(value, pd.DataFrame):
            return value.drop(columns=gone, errors="ignore")
        if isinstance(value, pd.Series):
            return value.drop(gone, errors="ignore") if value.index.isin(names).all() else value
        if isinstance(value, Mapping):
            return {name: one for name, one in value.items() if name not in gone}
        if option == "severity" and isinstance(value, list | tuple) and len(value) == len(names):
            return list(itertools.compress(value, is_kept))
        return value[:, is_kept] if getattr(value, "shape", ())[1:] == (len(names),) else value

    return {option: narrowed(option, value) for option, value in options.items()}


@in_float64
def fit(
    claims: Any,
    copula: str = "gaussian",
    severity: str | Mapping[Hashable, str] | Sequence[str] = "lognormal",
    method: str = "auto",
    factors: int | None = None,
    shrinkage: float | str = "auto",
    optimizer: Any = None,
    *,
    tail_from: float | Mapping[Hashable, float] | None = None,
    limits: Any = None,
    floors: Any = None,
    occurrence: Formula = None,
    size: Formula = None,
    covariates: pd.DataFrame | None = None,
    exposure: Any = None,
    pool: bool | str | Sequence[str] | None = None,
    persistence: bool = False,
    common_memory: bool = False,
    df: float | None = None,
    min_claims: int | None = None,
    integration: str = "auto",
    key: Any = 0,
    progress: bool | None = None,
) -> Fit:
    """Fit the Comb-Bernoulli model in two stages: the margins, then the copula.

    With no options it is the paper's model. `cb.select` chooses them from the data.

    Args:
        claims: a row a period and a column a risk. 0 is no claim; NaN is not observed.
        copula: gaussian, student_t, clayton, survival_clayton, gumbel, frank or independence.
            With "event_" before it, claims come only in periods that have an event.
        severity: lognormal, gamma, weibull, gpd, loglogistic, burr, spliced, empirical, or auto to
            choose by BIC. A mapping sets it by column, and columns left out are lognormal.
        method: "full" or "pairwise" likelihood. "auto" is pairwise above three correlated risks.
        factors: restrict the correlation matrix to this many common factors.
        shrinkage: from 0, the paper's plain estimator, to 1; "auto" chooses from the data.
        optimizer: any optax optimiser, in place of L-BFGS.
        tail_from: where a spliced severity's tail begins. By default, from the data.
        limits: a claim at its limit was at least that large. NaN or inf is no limit.
        floors: smaller claims went unrecorded, and p is that of a recorded claim.
        occurrence, size: formulas, such as "trend + season(2) + log(age)", or mappings of them by
            risk. p = 1 - exp(-exposure * exp(intercept + terms)), and a claim is exp(size terms)
            times the severity.
        covariates: a DataFrame with the claims' index, for the formulas.
        exposure: 0 is not covered. Like `limits` and `floors`, it is a number, a Series by row,
            the name of a covariate, a mapping of those by risk, or a DataFrame like the claims.
        pool: terms whose coefficients lean toward their mean over the risks; True for all.
        persistence: give the latent scores a fast and a slow memory.
        common_memory: with persistence, give the sum of the scores a memory of its own.
        df: fix the Student-t degrees of freedom.
        min_claims: leave out risks with fewer claims than this.
        integration: "quadrature" or "stochastic", to choose the full likelihood's route yourself.
        key: seeds the stochastic route.
        progress: whether to show a progress bar; by default, only in a terminal or notebook.
    """
    options = {name: value for name, value in locals().items() if name != "claims"}
    table, specification, inputs, _ = Request.of(claims, options)
    return Fit(estimate(CombBernoulli, table, specification, inputs, progress), optimizer=optimizer)


_DEFAULTS = {
    name: each.default for name, each in list(inspect.signature(fit).parameters.items())[1:]
}


@in_float64
def load(path: str | os.PathLike[str], claims: Any = None, **inputs: Any) -> Any:
    """Open a saved `Fit` or `LevyFit`. For intervals and diagnostics, give its claims again, with
    any `covariates`, `exposure`, `limits` and `floors` that it had row by row."""
    document = saving.read_document(path)
    restored = with_claims(saving.restore(document), claims, Inputs(**inputs))
    if restored.duration is not None:
        return LevyFit(restored)
    if "selection" not in document:
        return Fit(restored)
    saved = document["selection"]
    table = pd.DataFrame(**saved["table"]).infer_objects().rename_axis("candidate")
    return Fit(
        restored, Selection(table, {k: saving.restore(v) for k, v in saved["runners_up"].items()})
    )
