"""`fit` and `load`: from a user's table and options, or from a file, to a `Fit`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from cbjax.claims.inputs import Inputs
from cbjax.claims.source import Fittable
from cbjax.errors import DataError
from cbjax.fits.fit import Fit, Selection
from cbjax.fits.levy_fit import LevyFit
from cbjax.fits.request import Integration, Method, Request, Severities
from cbjax.fits.saving.document import read_document
from cbjax.fits.saving.estimates import restore
from cbjax.fitting.new_claims import with_claims
from cbjax.hints import Amounts, CellValues, Covariates, FilePath, Formula, Key, Optimizer
from cbjax.inference.uncertainty import ParameterDraws
from cbjax.laws.copulas import Copula
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.progress import timed
from cbjax.specification.checking import USUAL_SEVERITY
from cbjax.years.parquet import is_parquet, read_scenarios
from cbjax.years.scenarios import scenarios_of


@in_float64
@timed("Fitting")
def fit(
    claims: Fittable,
    copula: str | type[Copula] = "gaussian",
    severity: Severities = USUAL_SEVERITY,
    method: Method = "auto",
    factors: int | None = None,
    shrinkage: float | Literal["auto"] = "auto",
    optimizer: Optimizer | None = None,
    *,
    large_from: Amounts | None = None,
    tail_from: Amounts | None = None,
    tail_prior: bool = False,
    limits: CellValues | None = None,
    floors: CellValues | None = None,
    occurrence: Formula | None = None,
    size: Formula | None = None,
    covariates: Covariates | None = None,
    exposure: CellValues | None = None,
    pool: bool | str | Sequence[str] | None = None,
    persistence: bool = False,
    common_memory: bool = False,
    drift: bool = False,
    df: float | None = None,
    min_claims: int | None = None,
    integration: Integration = "auto",
    key: Key = 0,
    progress: bool | None = None,
) -> Fit:
    """Fit the Comb-Bernoulli model in two stages: each risk's margin, and then the copula.

    For a table with no options it is the paper's model. For a `Ledger`, each risk's large claims
    are modelled one by one, with negative binomial counts and generalised Pareto excesses, and its
    smaller claims as a period's total. `cb.select` chooses the options from the data.

    `exposure` may be a Series by year, or by any period that is longer than the rows'.
    `exposure`, `limits` and `floors` each take a number, a Series by row, the name of a covariate,
    a mapping of those by risk, or a DataFrame shaped like the claims. A ledger's limits and floors
    are each claim's own: a number, the name of one of its columns, or a mapping of those by risk.

    Args:
        claims: a `Ledger`; or a table with one row per period and one column per risk, in which 0
            is no claim and NaN is not observed.
        copula: gaussian, student_t, clayton, survival_clayton, gumbel, frank or independence.
            With `event_` before it, claims come only in the periods that have an event.
        severity: lognormal, gamma, weibull, gpd, loglogistic, burr, spliced, empirical, or auto to
            choose by BIC. A mapping sets it by risk, and the risks left out are lognormal. For a
            ledger it is the law of the small claims' totals, which is gamma unless you give it;
            or, where `large_from` is 0, that of every claim.
        method: the "full" likelihood, or that of each pair. "auto" is "pairwise" for more than
            three risks under a Gaussian or Student-t copula.
        factors: restricts the correlation matrix to this many common factors.
        shrinkage: how far the correlations are shrunk, from 0, which is the paper's estimator, to
            1. "auto" chooses it by cross-validation.
        optimizer: any optax optimiser, in place of L-BFGS.
        large_from: for a ledger, the amount above which a claim is large, for all the risks or by
            risk. By default the largest n^(2/3) of a risk's n claims are. 0 makes every claim so.
        tail_from: where a spliced severity's tail begins, for all the risks or by risk. By default
            it comes from the data.
        tail_prior: puts a Beta(4, 3) prior from -0.5 to 1 on each generalised Pareto shape, so
            that a few large claims cannot make the mean infinite. It applies to a ledger's large
            claims, and to the severities spliced and gpd.
        limits: policy limits. A claim at its limit was at least that large. NaN is no limit.
        floors: reporting floors, below which claims went unrecorded. `p` is then the chance of a
            claim above the lowest floor, and a row with a higher floor has fewer claims.
        occurrence: a formula for the claim frequency, such as "trend + season(2) + log(age)", or
            a mapping of formulas by risk. p = 1 - exp(-exposure * exp(intercept + terms)).
        size: a formula for the claim size. A claim is exp(terms) times a draw from the severity.
        covariates: a DataFrame with the claims' index, which holds the formulas' columns.
        exposure: each row's exposure. 0 means that the risk was not covered. A risk that a mapping
            leaves out has 1.
        pool: the terms whose coefficients lean toward their mean over the risks; True for all.
        persistence: lets one period's claims depend on earlier ones, through a fast and a slow
            autoregression in the latent scores.
        common_memory: with persistence, gives the sum of the scores autoregressions of its own.
        drift: lets the level of the claim frequency, and that of the claim size, wander over
            time. Forecasts then start from the latest levels, and allow for their going on moving.
        df: fixes the degrees of freedom of the Student-t copula.
        min_claims: leaves out the risks that have fewer claims than this.
        integration: "quadrature" or "stochastic", to choose the full likelihood's route yourself.
        key: a whole number or a JAX key, which seeds the stochastic route.
        progress: whether to show a progress bar. By default, only in a terminal or notebook.

    Returns:
        A `Fit`, with the estimates and with methods for intervals, checks and simulation.

    Raises:
        DataError: if the claims or the options cannot be fitted. It names the remedy.

    Examples:
        >>> import cbjax as cb
        >>> copula = cb.GaussianCopula([[1.0, 0.5], [0.5, 1.0]])
        >>> claims = cb.CombBernoulli([0.4, 0.3], cb.LogNormal(0.0, 1.0), copula).sample(0, 4000)
        >>> fit = cb.fit(claims)
        >>> round(float(fit.params["rho[0,1]"]), 1)
        0.5
    """
    options = {name: value for name, value in locals().items() if name != "claims"}
    return Fit(Request.of(claims, options).fitted(progress), optimizer=optimizer)


@in_float64
def load(
    path: FilePath,
    claims: Fittable | None = None,
    *,
    covariates: Covariates | None = None,
    exposure: CellValues | None = None,
    limits: CellValues | None = None,
    floors: CellValues | None = None,
) -> Fit | LevyFit | Any:
    """Open a fit or some scenarios that `save` wrote, in this release or an earlier one.

    A fit's file holds no claims. It can simulate without them, but intervals and diagnostics need
    them again, with any inputs that it had row by row.

    Args:
        path: the saved file.
        claims: the claims that it was fitted to. Any others are refused.
        covariates: its covariates, unless they are further columns of `claims`.
        exposure: its exposure, if that was given row by row.
        limits: its limits, if they were given row by row.
        floors: its floors, if they were given row by row.

    Returns:
        A `Fit`; a `LevyFit`, if the file came from `cb.levy.fit`; or a `Scenarios`.
    """
    inputs = Inputs(covariates, exposure, limits, floors)
    if is_parquet(path):
        if claims is not None or inputs.given():
            raise DataError(f"{path} holds scenarios, which take no claims. Give the path alone.")
        return scenarios_of(read_scenarios(path))
    document = read_document(path)
    restored = with_claims(restore(document), claims, inputs)
    if not isinstance(restored.model, CombBernoulli):
        return LevyFit(restored)
    saved = document.get("selection")
    selection = None if saved is None else Selection.from_json(saved)
    drawn = document.get("uncertainty")
    return Fit(restored, selection, draws=drawn and ParameterDraws.from_json(drawn))
