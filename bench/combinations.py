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
LARGE_FROM = {"ledger": 2.5, "every claim": 0.0}
OPTIONS = {
    "source": ("table", "ledger", "every claim"),
    "copula": ("gaussian", "student_t", "archimedean", "event"),
    "severity": ("lognormal", "other smooth", "spliced", "empirical"),
    "terms": ("none", "of dates", "of covariates"),
    "exposure": ("none", "by row"),
    "floors": ("none", "constant", "by row"),
    "limits": ("none", "constant"),
    "persistence": ("none", "own", "common"),
    "drift": ("none", "some"),
    "tail_prior": ("none", "some"),
    "missing": ("none", "some"),
    "reports": ("none", "late"),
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
    *(
        ({"severity": "empirical", "source": "table", **levels}, "rests on ranks")
        for levels in (
            {"limits": "constant"},
            {"floors": "by row"},
            {"floors": "constant", "terms": "of covariates"},
        )
    ),
    ({"source": "every claim", "severity": "empirical"}, "rests on ranks"),
    ({"severity": "empirical", "tail_prior": "some"}, "cannot keep the mean"),
    *(
        ({"source": source, "severity": "lognormal", "tail_prior": "some"}, "have none")
        for source in ("table", "every claim")
    ),
    *(
        ({"drift": "some", "calendar": "undated", **levels}, "drift needs rows that are periods")
        for levels in (
            {"terms": "of covariates"},
            {"exposure": "by row"},
            {"floors": "by row", "source": "table"},
        )
    ),
    ({"terms": "of dates", "calendar": "undated"}, "needs dates"),
    ({"source": "ledger", "reports": "late", "calendar": "undated"}, "needs dates"),
    ({"source": "every claim", "reports": "late", "calendar": "undated"}, "needs dates"),
]
PLAIN = {option: values[0] for option, values in OPTIONS.items()}


def pairs_of(levels):
    return set(itertools.combinations(levels.items(), 2))


def is_accepted(levels):
    has_no_place = levels["reports"] == "late" and levels["source"] == "table"
    return not has_no_place and not any(each.items() <= levels.items() for each, _ in REFUSALS)


def covering_set(seed=0):
    """Few combinations in which every pair meets that may, each adding as many as it can."""
    rng = np.random.default_rng(seed)
    columns = [rng.choice(values, 12_000).tolist() for values in OPTIONS.values()]
    drawn = (dict(zip(OPTIONS, values, strict=True)) for values in zip(*columns, strict=True))
    candidates = [(levels, pairs_of(levels)) for levels in drawn if is_accepted(levels)]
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
        if self.levels[option] == "other smooth" and self.has("tail_prior"):
            return "gpd"  # The one of them that has such a shape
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

    @property
    def is_ledger(self):
        return self.levels["source"] != "table"

    def _log_rates_and_sizes(self):
        rows = self.past
        log_rate, mu = np.log([[0.4, 0.25]]), np.array([[0.5, 0.2]])
        if self.levels["terms"] == "of covariates":
            log_rate, mu = log_rate + 0.2 * rows[["x"]].values, mu + 0.3 * rows[["x"]].values
        if self.levels["terms"] == "of dates" and self.levels["calendar"] != "undated":
            log_rate = log_rate + 0.3 * np.cos(rows.index.day_of_year.values[:, None] / 58.13)
        if self.has("exposure"):
            log_rate = log_rate + np.log(rows[["cover"]].values)
        return log_rate, mu

    def _as_recorded(self, claims, rows):
        floor = {"none": 0.0, "constant": 0.5, "by row": rows[["floor"]].values}
        claims = np.where(claims >= floor[self.levels["floors"]], claims, 0.0)
        return claims.clip(max=LIMIT) if self.has("limits") else claims

    @cached_property
    def frame(self):
        """A row for each period, with its covariates; for a ledger, as many as its claims need."""
        rng, rows = np.random.default_rng([2, self.number]), self.past
        log_rate, mu = self._log_rates_and_sizes()
        uniforms, ranks = self._uniforms(rng), np.zeros(ROWS)
        claims = claims_from(uniforms, -np.expm1(-np.exp(log_rate)), mu, 0.8)
        if self.is_ledger and self.levels["calendar"] != "undated":
            counts = rng.poisson(np.exp(log_rate) * special.gammaincinv(2, uniforms))
            periods = np.repeat(np.arange(ROWS), counts.max(1).clip(1))
            ranks = np.arange(len(periods)) - np.searchsorted(periods, periods)
            sizes = rng.lognormal(np.broadcast_to(mu, counts.shape)[periods], 0.8)
            claims, rows = sizes * (ranks[:, None] < counts[periods]), rows.iloc[periods]
        claims = self._as_recorded(claims, rows)
        if self.has("missing"):
            claims[(rng.random(claims.shape) < 0.1) & (ranks[:, None] == 0)] = np.nan
        frame = rows.assign(**dict(zip(RISKS, claims.T, strict=True)))
        return self._with_reports(frame, rng) if self.has("reports") else frame

    def _with_reports(self, frame, rng):
        """A claim takes three periods on average, and one that is not yet in shows as 0."""
        dates = self.covariates.index
        places = dates.get_indexer(frame.index) + rng.geometric(0.25, len(frame)) - 1
        frame.loc[places >= ROWS, RISKS] = 0.0
        return frame.assign(known=dates[places.clip(max=ROWS - 1)])

    def source_from(self, frame, risks=RISKS, **options):
        """What is fitted, from a frame like this case's own."""
        if not self.is_ledger:
            return frame[risks]
        options |= {"reported": "known"} if self.has("reports") else {}
        if self.levels["calendar"] == "undated":
            return cb.Ledger(frame, date=False, columns=risks, blanks="missing", **options)
        dated = frame.rename_axis("date").reset_index()
        return cb.Ledger(
            dated, date="date", columns=risks, blanks="missing", absent="missing", **options
        )

    @cached_property
    def source(self):
        return self.source_from(self.frame)

    @cached_property
    def claims(self):
        """The totals by period."""
        return self.source.totals() if self.is_ledger else self.source

    @cached_property
    def flags(self):
        """The options that the command line can give too."""
        terms = {
            "of dates": {"occurrence": "season(1)"},
            "of covariates": {"occurrence": "x", "size": "x"},
        }
        options = {
            "large_from": LARGE_FROM.get(self.levels["source"]),
            "copula": self.family("copula"),
            "severity": self.family("severity"),
            **terms.get(self.levels["terms"], {}),
            "exposure": "cover" if self.has("exposure") else None,
            "floors": {"constant": 0.5, "by row": "floor"}.get(self.levels["floors"]),
            "limits": LIMIT if self.has("limits") else None,
            "persistence": self.has("persistence") or None,
            "common_memory": self.levels["persistence"] == "common" or None,
            "drift": self.has("drift") or None,
            "tail_prior": self.has("tail_prior") or None,
        }
        return {name: value for name, value in options.items() if value is not None}

    @property
    def options(self):
        reads = {"x", "cover", None if self.is_ledger else "floor"} & set(self.flags.values())
        return self.flags | ({"covariates": self.past} if reads else {})

    @cached_property
    def fit(self):
        return cb.fit(self.source, **self.options)
