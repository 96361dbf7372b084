"""The zero-mixed model: a probability for each active set, and a Gaussian copula within each."""

from __future__ import annotations

from collections.abc import Hashable
from decimal import Decimal
from itertools import combinations
from typing import Literal, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from cbjax.claims.tables import as_table
from cbjax.errors import DataError, check_choice, check_count, check_level
from cbjax.numerics.random import Key, as_key
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.display import Summarised, Summary
from cbjax.validation.active_sets import all_sets, set_label

MOST_RISKS = 10


class _SetLaw(NamedTuple):
    """The normal law of the log claims within one active set of k risks."""

    mean: np.ndarray  # (k,)
    covariance: np.ndarray  # (k, k)

    def log_likelihood(self, logs: np.ndarray) -> float:
        """The log-likelihood of the claims themselves, whose logs have the shape (rows, k)."""
        factor = np.linalg.cholesky(self.covariance)
        z = np.linalg.solve(factor, (logs - self.mean).T)
        log_normaliser = np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum()
        return float(-(z * z).sum() / 2 - len(logs) * log_normaliser - logs.sum())


def _estimated_law(logs: np.ndarray) -> _SetLaw | None:
    """The law of one set's log claims, or None if its rows are too few for a covariance matrix."""
    rows, size = logs.shape
    if size == 0 or rows <= size + 1:
        return None
    covariance = np.atleast_2d(np.cov(logs.T, ddof=0))
    return _SetLaw(logs.mean(0), covariance) if np.linalg.eigvalsh(covariance)[0] > 1e-10 else None


class ZeroMixed(Summarised):
    """A fitted zero-mixed model, as `zero_mixed` returns it.

    An active set is the set of risks that have a claim in a period. Each has its own probability,
    and within it the log claims are jointly normal, with that set's own margins.

    Args:
        table: Periods by risks, without NaN.

    Attributes:
        counts: The number of periods with each active set.
        probabilities: The share of periods with each active set.
        correlations: The correlations of the log claims, indexed by set and two risks.
        too_rare: The sets with too few periods for a covariance matrix. Their claims are
            taken as independent, with each risk's overall margin.
        log_likelihood: The log-likelihood of the table.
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
        means = np.array([column.mean() for column in overall])
        variances = np.array([column.var() for column in overall])
        labels = [set_label(self._names, mask) for mask in self._sets]

        self._laws: list[_SetLaw] = []
        self.too_rare: list[str] = []
        self.log_likelihood = 0.0
        counts = []
        correlations: dict[tuple[str, Hashable, Hashable], float] = {}
        sizes = []  # The number of rows behind each correlation
        for label, mask in zip(labels, self._sets, strict=True):
            rows = logs[(active == mask).all(1)][:, mask]
            law = _estimated_law(rows)
            if law is None:
                law = _SetLaw(means[mask], np.diag(variances[mask]))
                if mask.any():
                    self.too_rare.append(label)
            else:
                members = table.columns[mask]
                scale = np.sqrt(np.diag(law.covariance))
                for i, j in combinations(range(len(members)), 2):
                    rho = law.covariance[i, j] / scale[i] / scale[j]
                    correlations[label, members[i], members[j]] = rho
                    sizes.append(len(rows))
            self._laws.append(law)
            counts.append(len(rows))
            self.log_likelihood += float(special.xlogy(len(rows), len(rows) / len(values)))
            self.log_likelihood += law.log_likelihood(rows)

        self.counts = pd.Series(counts, labels, name="count")
        self.probabilities = (self.counts / len(values)).rename("probability")
        index = pd.MultiIndex.from_tuples(list(correlations), names=["active", "first", "second"])
        self.correlations = pd.Series(list(correlations.values()), index, float, name="rho")
        self._sizes = np.array(sizes)

    @property
    def params(self) -> pd.Series:
        """The estimates, labelled `p[set]` and `rho[risk,risk|set]`."""
        labels = [f"p[{name}]" for name in self.counts.index]
        labels += [
            f"rho[{first},{second}|{name}]" for name, first, second in self.correlations.index
        ]
        return pd.Series(np.append(self.probabilities, self.correlations), labels, name="estimate")

    def conf_int(
        self, level: float = 0.95, adjust: Literal["bonferroni"] | None = None
    ) -> pd.DataFrame:
        """Give Wald intervals for the probabilities, and Fisher's for the correlations.

        A set that never occurs gets [0, 1], as in the paper, since Wald's would be a point.

        Args:
            level: The confidence level, between 0 and 1.
            adjust: "bonferroni" makes the level hold for all the intervals together.

        Returns:
            One row per parameter, with the columns `estimate`, `lower` and `upper`.
        """
        check_choice("adjust", adjust, (None, "bonferroni"))
        tail = (1 - check_level("level", level)) / 2 / (len(self.params) if adjust else 1)
        z = special.ndtri(tail) * np.array([[1], [-1]])  # For the lower and the upper limit
        p = self.probabilities.to_numpy()
        errors = np.sqrt(p * (1 - p) / self.counts.sum())
        wald = np.clip(p + z * np.where((p == 0) | (p == 1), np.inf, errors), 0, 1)
        fisher_z = np.arctanh(self.correlations.to_numpy())
        fisher = np.tanh(fisher_z + z / np.sqrt(self._sizes - 3.0))
        lower, upper = np.hstack([wald, fisher])
        return pd.DataFrame({"estimate": self.params, "lower": lower, "upper": upper})

    @in_float64
    def simulate(self, periods: int, key: Key = 0) -> pd.DataFrame:
        """Draw each period's active set, and then its claims.

        Args:
            periods: The number of periods.
            key: A whole number or a JAX key, which fixes the draws.

        Returns:
            One row per period and one column per risk.
        """
        shape = (check_count("periods", periods), len(self._names))
        set_key, claim_key = jax.random.split(as_key(key))
        chosen = np.asarray(
            jax.random.choice(set_key, len(self._sets), shape[:1], p=self.probabilities.to_numpy())
        )
        noise = np.asarray(jax.random.normal(claim_key, shape))
        claims = np.zeros(shape)
        for index in np.unique(chosen):
            law = self._laws[index]
            factor = np.linalg.cholesky(law.covariance)
            cells = np.ix_(chosen == index, self._sets[index])
            claims[cells] = np.exp(law.mean + noise[cells] @ factor.T)
        return pd.DataFrame(claims, columns=self._names)

    def summary(self) -> Summary:
        """Summarise the first 30 estimates, with 95% intervals.

        Returns:
            A summary that prints as text, and shows as HTML in a notebook.
        """
        table = self.conf_int()
        caption = f"Log-likelihood {self.log_likelihood:.3f}. "
        if self.too_rare:
            examples = ", ".join(self.too_rare[:8])
            caption += f"Too rare to estimate: {len(self.too_rare)} sets ({examples})."
        caption += "\nWith 95% intervals"
        if len(table) > 30:
            caption += ", the first 30"
        return Summary.of("Zero-mixed model", [(caption, table.head(30))])


def zero_mixed(claims: pd.DataFrame | ArrayLike) -> ZeroMixed:
    """Fit the zero-mixed model, which gives each set of risks with a claim a law of its own.

    Args:
        claims: A table with one row per period and one column per risk, in which 0 is no
            claim. It may have up to ten risks, and no NaN.

    Returns:
        The fitted model.

    Examples:
        >>> import cbjax as cb
        >>> import pandas as pd
        >>> claims = pd.DataFrame({"Fire": [0, 2, 0, 5], "Theft": [0, 1, 3, 0]})
        >>> cb.baselines.zero_mixed(claims).probabilities.tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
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
