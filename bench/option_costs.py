"""What each option costs, warm, against the same job without it."""

from functools import partial

import ledgers
import numpy as np
import pandas as pd
import tables
from portfolios import ROWS, parameters, persistent, portfolio, with_terms
from timing import Row, best, once, timed

import cbjax as cb

_PANEL_FORMULA = "DrivAge + log(BonusMalus) + VehAge + VehGas + Year + Area"
_PANEL_RISKS = ["Damage", "Fire", "Other", "Theft", "TPL", "Windscreen"]


def tails():
    for name, claims in (("Danish", cb.datasets.danish_fire()), ("d = 100", portfolio(100)[0])):
        claims, repeats = pd.DataFrame(claims), 10 if name == "Danish" else 2
        plain = "Plain fit", timed(partial(cb.fit, claims), repeats)[0]
        limits = claims.where(claims > 0).quantile(0.9)
        spliced = timed(partial(cb.fit, claims, severity="spliced"), repeats)
        yield Row(f"Spliced fit, {name}", *spliced, *plain)
        capped = timed(partial(cb.fit, claims.clip(upper=limits, axis=1), limits=limits), repeats)
        yield Row(f"Fit with limits, {name}", *capped, *plain)
    lognormal, spliced = (
        timed(partial(cb.fit(cb.datasets.danish_fire(), severity=law).simulate, 4_000_000))
        for law in ("lognormal", "spliced")
    )
    yield Row("Four million spliced Danish days", *spliced, "Lognormal ones", lognormal[0])


def panel():
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    table, formula = pd.read_csv(tables.path("fremotor_policy_panel.csv")), _PANEL_FORMULA

    def margins():
        family, terms = sm.families.Binomial(sm.families.links.CLogLog()), formula
        terms = terms.replace("log(", "np.log(")
        for name in _PANEL_RISKS:
            smf.glm(f"I(1 * ({name} > 0)) ~ {terms}", table, family=family).fit()
            smf.ols(f"np.log({name}) ~ {terms}", table[table[name] > 0]).fit()

    options = {"occurrence": formula, "size": formula, "covariates": table}
    ours = timed(partial(cb.fit, table[_PANEL_RISKS], **options))
    yield Row("The policy panel, 6 risks", *ours, "statsmodels, margins alone", best(margins, 2))


def terms():
    baseline = None
    for rows in (ROWS, 10 * ROWS):
        claims, covariates = with_terms(np.random.default_rng(0), rows, **parameters(100))
        baseline = baseline or ("No terms", timed(partial(cb.fit, claims), 2)[0])
        options = {"occurrence": "trend + season(2) + x", "size": "x", "covariates": covariates}
        ours = timed(partial(cb.fit, claims, **options), 2 if rows == ROWS else 1)
        yield Row(f"Fit with terms, d = 100, {rows:,} rows", *ours, *baseline)
        baseline = f"{rows:,} rows", ours[0]


def memory():
    claims = persistent(np.random.default_rng(0), ROWS, **parameters(100))
    jobs = {
        "Persistent fit, d = 100": lambda on: partial(cb.fit, claims, persistence=on),
        "2,000 persistent years, d = 100": lambda on: partial(
            cb.fit(claims, persistence=on).risk, 365, 2000
        ),
        "400,000 persistent days, d = 100": lambda on: partial(
            cb.fit(claims, persistence=on).simulate, 400_000
        ),
    }
    for job, make in jobs.items():
        plain = timed(make(False), 2)[0]
        yield Row(job, *timed(make(True), 2), "Independent periods", plain)


def uncertainty():
    danish = cb.datasets.danish_fire()
    rich = {"severity": "spliced", "tail_prior": True, "drift": True, "persistence": True}
    fits = {
        "the paper's model": partial(cb.fit, danish),
        "spliced, with drift and persistence": partial(cb.fit, danish, **rich),
        "their ledger": partial(cb.fit, ledgers.real("Danish"), tail_prior=True),
    }
    for name, make in fits.items():
        fit = make()
        plain = timed(fit.risk, 2)[0]
        # A fit keeps its sets of parameters, so each call gets a new one.
        fresh = iter([make() for _ in range(3)])
        ours = timed(lambda fresh=fresh: next(fresh).risk(uncertainty=True).conf_int(), 2)
        yield Row(f"100,000 Danish years with `uncertainty`: {name}", *ours, "Without", plain)


def selection():
    claims = tables.wide("tsa_paid_daily_100airports_wide.csv")
    for dim in (10, 100):
        seconds = once(partial(cb.select, claims.iloc[:, :dim]))
        yield Row(f"`select` on {dim} airports, {len(claims):,} days, with compilation", seconds)
