"""Combinations of options in which every two meet, each with simulated claims that call for it."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from portfolios import claims_from
from scipy import signal, special

import cbjax as cb

ROWS, AHEAD, RISKS, LIMIT = 1500, 20, ["A", "B"], 9.0
OPTIONS = {
    "copula": ("gaussian", "student_t", "archimedean", "event"),
    "severity": ("lognormal", "other smooth", "spliced", "empirical"),
    "terms": ("none", "of dates", "of covariates"),
    "exposure": ("none", "by row"),
    "floors": ("none", "constant", "by row"),
    "limits": ("none", "constant"),
    "persistence": ("none", "own", "common"),
    "missing": ("none", "some"),
    "calendar": ("days", "business days", "months", "undated"),
}
# Families that share their code take turns.
FAMILIES = {
    "archimedean": ("clayton", "gumbel", "frank", "survival_clayton"),
    "event": ("event_gaussian", "event_clayton"),
    "other smooth": ("gamma", "weibull", "gpd", "loglogistic", "burr"),
}
# What cannot go together, with words from the reason that the refusal must give.
REFUSALS = [
    *(
        ({"copula": copula, "persistence": kind}, "persistence=True does not work")
        for copula in ("archimedean", "event")
        for kind in ("own", "common")
    ),
    ({"severity": "empirical", "limits": "constant"}, "rests on ranks"),
    ({"severity": "empirical", "floors": "by row"}, "rests on ranks"),
    ({"severity": "empirical", "floors": "constant", "terms": "of covariates"}, "rests on ranks"),
    ({"terms": "of dates", "calendar": "undated"}, "needs dates"),
]
PLAIN = {option: values[0] for option, values in OPTIONS.items()}


def pairs_of(levels):
    return set(itertools.combinations(levels.items(), 2))


def accepted():
    """Every combination that is not refused."""
    for values in itertools.product(*OPTIONS.values()):
        levels = dict(zip(OPTIONS, values, strict=True))
        if not any(refused.items() <= levels.items() for refused, _ in REFUSALS):
            yield levels


def covering_set(seed=0):
    """Few combinations in which every pair meets that may, each adding as many as it can."""
    candidates = [(levels, pairs_of(levels)) for levels in accepted()]
    candidates = [candidates[k] for k in np.random.default_rng(seed).permutation(len(candidates))]
    unmet, cases = set().union(*(pairs for _, pairs in candidates)), []
    while unmet:
        levels, pairs = max(candidates, key=lambda each: len(each[1] & unmet))
        unmet -= pairs
        cases.append(Case(levels, len(cases)))
    return cases


@dataclass
class Case:
    """Claims, their covariates and the options that suit them. `number` seeds the claims."""

    levels: dict
    number: int = 0

    def __str__(self):
        chosen = {name: self.family(name) for name in self.levels}
        return ", ".join(f"{name} {value}" for name, value in chosen.items() if value != "none")

    def has(self, option):
        return self.levels[option] != "none"

    def family(self, option):
        choices = FAMILIES.get(self.levels[option], [self.levels[option]])
        return choices[self.number % len(choices)]

    @cached_property
    def covariates(self):
        """Of the fitted rows, and of the rows ahead."""
        rng, count = np.random.default_rng([1, self.number]), ROWS + AHEAD
        frequency = {"days": "D", "business days": "B", "months": "MS"}.get(self.levels["calendar"])
        index = pd.date_range("1975", periods=count, freq=frequency) if frequency else None
        columns = {
            "x": rng.normal(size=count),
            "cover": rng.uniform(0.5, 1.5, count),
            "floor": rng.choice([0.2, 0.6, 1.5], count),
        }
        return pd.DataFrame(columns, index)

    @property
    def past(self):
        return self.covariates[:ROWS]

    @property
    def ahead(self):
        return self.covariates[ROWS:]

    def _uniforms(self, rng):
        mixing = np.linalg.cholesky([[1, 0.5], [0.5, 1]]).T
        latent = rng.normal(size=(ROWS, 2)) @ mixing
        if self.has("persistence"):
            slow = signal.lfilter(
                [0.19**0.5], [1, -0.9], rng.normal(size=(ROWS, 2)) @ mixing, axis=0
            )
            latent = 0.6**0.5 * latent + 0.4**0.5 * slow
        if self.levels["copula"] == "student_t":
            return special.stdtr(5, latent / np.sqrt(rng.chisquare(5, (ROWS, 1)) / 5))
        if self.levels["copula"] == "event":
            happens = rng.random((ROWS, 1)) < 0.7
            return np.where(happens, 0.3 + 0.7 * special.ndtr(latent), 0.0)
        return special.ndtr(latent)

    @cached_property
    def claims(self):
        rng, rows = np.random.default_rng([2, self.number]), self.past
        log_rate, mu = np.log([[0.4, 0.25]]), np.array([[0.5, 0.2]])
        if self.levels["terms"] == "of covariates":
            log_rate, mu = log_rate + 0.2 * rows[["x"]].values, mu + 0.3 * rows[["x"]].values
        if self.levels["terms"] == "of dates" and self.levels["calendar"] != "undated":
            log_rate = log_rate + 0.3 * np.cos(rows.index.day_of_year.values[:, None] / 58.13)
        if self.has("exposure"):
            log_rate = log_rate + np.log(rows[["cover"]].values)
        claims = claims_from(self._uniforms(rng), -np.expm1(-np.exp(log_rate)), mu, 0.8)
        floor = {"none": 0.0, "constant": 0.5, "by row": rows[["floor"]].values}
        claims = np.where(claims >= floor[self.levels["floors"]], claims, 0.0)
        if self.has("limits"):
            claims = claims.clip(max=LIMIT)
        if self.has("missing"):
            claims[rng.random(claims.shape) < 0.1] = np.nan
        return pd.DataFrame(claims, rows.index, RISKS)

    @cached_property
    def flags(self):
        """The options that the command line can give too."""
        terms = {
            "of dates": {"occurrence": "season(1)"},
            "of covariates": {"occurrence": "x", "size": "x"},
        }
        options = {
            "copula": self.family("copula"),
            "severity": self.family("severity"),
            **terms.get(self.levels["terms"], {}),
            "exposure": "cover" if self.has("exposure") else None,
            "floors": {"constant": 0.5, "by row": "floor"}.get(self.levels["floors"]),
            "limits": LIMIT if self.has("limits") else None,
            "persistence": self.has("persistence") or None,
            "common_memory": self.levels["persistence"] == "common" or None,
        }
        return {name: value for name, value in options.items() if value is not None}

    @property
    def options(self):
        reads = {"x", "cover", "floor"} & set(self.flags.values())
        return self.flags | ({"covariates": self.past} if reads else {})

    @cached_property
    def fit(self):
        return cb.fit(self.claims, **self.options)
