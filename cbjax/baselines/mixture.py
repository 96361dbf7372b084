"""The zero-mixed model: a probability for each active set, and a Gaussian copula within each."""

from decimal import Decimal
from itertools import combinations
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from cbjax.checks.active_sets import all_sets, set_label
from cbjax.data.tables import as_table
from cbjax.errors import DataError, check_choice, check_count, check_level
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.display import Summarised, Summary

MOST_RISKS = 10


class ZeroMixed(Summarised):
    """Within an active set the log claims are jointly normal, with that set's own margins.

    `probabilities` is indexed by set, and `correlations` by (set, risk, risk). `too_rare` lists
    the sets with too few rows for a covariance matrix. They have no correlations, and in the
    likelihood and in simulation their claims are independent, with each risk's overall margin.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        values = table.to_numpy()
        self._names = list(table.columns)
        self._sets = all_sets(len(self._names))
        active = values > 0
        logs = np.log(np.where(active, values, 1.0))
        overall = [logs[column, risk] for risk, column in enumerate(active.T)]
        if any(len(column) < 2 or column.std() == 0 for column in overall):
            raise DataError(
                "Every risk needs two different claims. Leave out those that lack them."
            )
        self._laws = []
        self.too_rare = []
        counts = []
        pairs = {}
        self.log_likelihood = 0.0
        for mask in self._sets:
            rows = logs[(active == mask).all(1)][:, mask]
            label = set_label(self._names, mask)
            members = np.flatnonzero(mask)
            mean = np.array([overall[risk].mean() for risk in members])
            covariance = np.diag([overall[risk].var() for risk in members]).reshape(
                len(members), len(members)
            )
            own = (
                np.atleast_2d(np.cov(rows.T, ddof=0)) if len(rows) > len(members) + 1 > 1 else None
            )
            if own is not None and np.linalg.eigvalsh(own)[0] > 1e-10:
                mean = rows.mean(0)
                covariance = own
                scale = np.sqrt(np.diag(own))
                for (a, first), (b, second) in combinations(enumerate(members), 2):
                    pairs[label, self._names[first], self._names[second]] = (
                        own[a, b] / scale[a] / scale[b],
                        len(rows),
                    )
            elif len(members):
                self.too_rare.append(label)
            factor = np.linalg.cholesky(covariance)
            self._laws.append((mean, factor))
            counts.append(len(rows))
            z = np.linalg.solve(factor, (rows - mean).T)
            self.log_likelihood += float(
                special.xlogy(len(rows), len(rows) / len(values)) - (z * z).sum() / 2
            )
            self.log_likelihood -= float(
                len(rows) * np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum() + rows.sum()
            )
        self.counts = pd.Series(
            counts, [set_label(self._names, mask) for mask in self._sets], name="count"
        )
        self.probabilities = (self.counts / len(values)).rename("probability")
        index = pd.MultiIndex.from_tuples(list(pairs), names=["active", "first", "second"])
        self.correlations = pd.Series([rho for rho, _ in pairs.values()], index, float, name="rho")
        self._sizes = np.array([size for _, size in pairs.values()])

    @property
    def params(self) -> pd.Series:
        labels = [f"p[{name}]" for name in self.counts.index]
        labels += [
            f"rho[{first},{second}|{name}]" for name, first, second in self.correlations.index
        ]
        return pd.Series(np.append(self.probabilities, self.correlations), labels, name="estimate")

    def conf_int(self, level: float = 0.95, adjust: str | None = None) -> pd.DataFrame:
        """Wald intervals for probabilities and Fisher's for correlations; "bonferroni" joins all.

        A set that never occurs gets [0, 1], as in the paper, since Wald's would be a point.
        """
        check_choice("adjust", adjust, (None, "bonferroni"))
        tail = (1 - check_level("level", level)) / 2 / (len(self.params) if adjust else 1)
        steps = special.ndtri(tail) * np.array([[1], [-1]])
        p = self.probabilities.to_numpy()
        wald = np.clip(
            p + steps * np.where(p % 1 == 0, np.inf, np.sqrt(p * (1 - p) / self.counts.sum())), 0, 1
        )
        fisher = np.tanh(
            np.arctanh(self.correlations.to_numpy()) + steps / np.sqrt(self._sizes - 3.0)
        )
        lower, upper = np.hstack([wald, fisher])
        return pd.DataFrame({"estimate": self.params, "lower": lower, "upper": upper})

    @in_float64
    def simulate(self, periods: int, key: Any = 0) -> pd.DataFrame:
        """Draw each period's active set, then its claims."""
        shape = (check_count("periods", periods), len(self._names))
        set_key, claim_key = jax.random.split(as_key(key))
        chosen = np.asarray(
            jax.random.choice(set_key, len(self._sets), shape[:1], p=self.probabilities.to_numpy())
        )
        noise = np.asarray(jax.random.normal(claim_key, shape))
        claims = np.zeros(shape)
        for index in np.unique(chosen):
            mean, factor = self._laws[index]
            cells = np.ix_(chosen == index, self._sets[index])
            claims[cells] = np.exp(mean + noise[cells] @ factor.T)
        return pd.DataFrame(claims, columns=self._names)

    def summary(self) -> Summary:
        table = self.conf_int()
        rare = (
            f"Too rare to estimate: {len(self.too_rare)} sets ({', '.join(self.too_rare[:8])})."
            * bool(self.too_rare)
        )
        caption = (
            f"Log-likelihood {self.log_likelihood:.3f}. {rare}\nWith 95% intervals"
            + ", the first 30" * (len(table) > 30)
        )
        return Summary.of("Zero-mixed model", [(caption, table.head(30))])


def zero_mixed(claims: Any) -> ZeroMixed:
    """Fit the zero-mixed model, to at most ten risks."""
    table = as_table(claims)
    dim = table.shape[1]
    if dim > MOST_RISKS:
        count = 2**dim - 1 + dim * (dim - 1) * 2 ** (dim - 3)
        shown = f"{count:,}" if dim < 40 else f"{Decimal(count):.2e}"
        raise DataError(
            f"The zero-mixed model of {dim} risks would need {shown} parameters besides its "
            f"margins. It fits up to {MOST_RISKS} risks; use cb.fit."
        )
    if table.isna().any(axis=None):
        raise DataError(
            "The zero-mixed model needs each row's active set, so no NaN. Use claims.dropna(), "
            "or cb.fit."
        )
    return ZeroMixed(table)
