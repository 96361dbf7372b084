"""What every fitted model offers, in discrete or in continuous time."""

import math
import os
from typing import Any

import pandas as pd

from cbjax.data.observations import Inputs
from cbjax.errors import check_choice
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.new_claims import with_claims
from cbjax.fits import saving, summary
from cbjax.inference.bootstrap import bootstrap
from cbjax.inference.godambe import godambe
from cbjax.inference.intervals import Bootstrap, Errors, Godambe
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.display import Section, Summarised, Summary


class Result(Summarised):
    """Methods that need the data take `claims` again, for a fit that was loaded without them, and
    with them any `covariates`, `exposure`, `limits` and `floors` that were given row by row."""

    _title: str

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    @property
    def model(self) -> Any:
        """The fitted model, a JAX pytree with float64 values."""
        return self._estimate.model

    @property
    def params(self) -> pd.Series:
        """Estimates, labelled as in `p[Building]`, `rho[Building,Contents]` or `theta`."""
        return self._estimate.params.copy()

    @property
    def converged(self) -> bool:
        return self._estimate.solution.converged

    @property
    def notes(self) -> list[str]:
        """The doubts that the fit warned about."""
        return list(self._estimate.solution.notes)

    @property
    def log_likelihood(self) -> float:
        """The full log-likelihood at the estimate, whatever the method. Computed on first use.

        It is the sum of each period's own, so it does not change with persistence.
        """
        return self._estimate.likelihood[0]

    @property
    def log_likelihood_error(self) -> float:
        """The Monte Carlo error of `log_likelihood`; 0 where it is exact."""
        return self._estimate.likelihood[1]

    @property
    def aic(self) -> float:
        return 2 * self._estimate.parameter_count - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return (
            math.log(self._estimate.rows) * self._estimate.parameter_count - 2 * self.log_likelihood
        )

    @in_float64
    def godambe(
        self,
        claims: Any = None,
        *,
        cluster: Any = None,
        lags: int | str | None = None,
        **inputs: Any,
    ) -> Godambe:
        """Sandwich errors for all parameters, with the margins' uncertainty carried through.

        Rows with the same `cluster` label may be correlated, and so may rows up to `lags` periods
        apart (a number, or "auto"). A persistent fit allows for its memory by default.
        """
        return godambe(with_claims(self._estimate, claims, Inputs(**inputs)), cluster, lags)

    @in_float64
    def bootstrap(
        self,
        replicas: int = 1000,
        key: Any = 0,
        *,
        claims: Any = None,
        chunk_size: int | None = None,
        dtype: Any = "float64",
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        cluster: Any = None,
        **inputs: Any,
    ) -> Bootstrap:
        """Refit both stages to simulated tables. Replica i depends on `key` and i only.

        With `cluster`, a label for each row, the tables are the data's own clusters, resampled.
        `chunk_size` is the number of replicas that a device holds at once. With `checkpoint`, a
        file path, a stopped run resumes where it was.
        """
        estimate = with_claims(self._estimate, claims, Inputs(**inputs))
        return bootstrap(estimate, replicas, key, chunk_size, dtype, checkpoint, progress, cluster)

    def _document(self) -> dict[str, Any]:
        return saving.describe(self._estimate)

    @in_float64
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, without the claims, whole or not at all. `cb.load` reads it."""
        saving.write_document(self._document(), path)

    def _doubts(self) -> list[str]:
        return self.notes

    def _further_tables(self) -> list[Section]:
        return []

    def summary(self, *errors: Errors, level: float = 0.95, adjust: str | None = None) -> Summary:
        """The fit on one screen, with intervals from any results of `godambe` or `bootstrap` given.

        `adjust` makes the intervals of the dependence parameters hold jointly.
        """
        check_choice("adjust", adjust, (None, "bonferroni", "ellipse"))
        estimate = self._estimate
        overview = summary.overview(
            estimate, (self.aic, self.bic) if estimate.likelihood_is_cheap else None
        )
        tables = [*summary.tables(estimate, errors, level, adjust), *self._further_tables()]
        notes = [(f"Note: {text}", None) for text in self._doubts()]
        return Summary.of(self._title, [(overview, None), *tables, *notes])


def estimate_of(result: Result) -> Estimate:
    """For the layers above. Users get no attribute for it, since it is no public interface."""
    return result._estimate


def doubts_of(result: Result) -> list[str]:
    return result._doubts()
