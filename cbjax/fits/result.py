"""What every fitted model offers, in discrete or in continuous time."""

import math
import os
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cbjax.errors import check_choice
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.margins import families_of
from cbjax.fits import saving
from cbjax.inference.bootstrap import bootstrap
from cbjax.inference.godambe import godambe
from cbjax.inference.intervals import Bootstrap, Errors, Godambe
from cbjax.model.parameters import spans
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.display import Section, Summarised, Summary

_MOST_ROWS = 10


class Result(Summarised):
    """Methods that need the data take `claims` again, for a fit that was loaded without them."""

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
        return self._estimate.converged

    @property
    def notes(self) -> list[str]:
        """The doubts that the fit warned about."""
        return list(self._estimate.notes)

    @property
    def log_likelihood(self) -> float:
        """The full log-likelihood at the estimate, whatever the method. Computed on first use."""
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
    def godambe(self, claims: Any = None) -> Godambe:
        """Sandwich errors for all parameters, with the margins' uncertainty carried through."""
        return godambe(saving.with_claims(self._estimate, claims))

    def _replica_source(self, dtype: Any) -> Any:
        return None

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
    ) -> Bootstrap:
        """Refit both stages to simulated tables. Replica i depends on `key` and i only.

        `chunk_size` is the number of replicas that a device holds at once. With `checkpoint`, a
        file path, a stopped run resumes where it was.
        """
        estimate = saving.with_claims(self._estimate, claims)
        return bootstrap(
            estimate,
            replicas,
            key,
            chunk_size,
            dtype,
            checkpoint,
            progress,
            self._replica_source(dtype),
        )

    @in_float64
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, without the claims, whole or not at all. `cb.load` reads it."""
        saving.save(self._estimate, path)

    def _doubts(self) -> list[str]:
        return self.notes

    def summary(self, *errors: Errors, level: float = 0.95, adjust: str | None = None) -> Summary:
        """The fit on one screen, with intervals from any results of `godambe` or `bootstrap` given.

        `adjust` makes the intervals of the dependence parameters hold jointly.
        """
        check_choice("adjust", adjust, (None, "bonferroni", "ellipse"))
        sections = [(self._overview(), None), *self._tables(errors, level, adjust)]
        return Summary.of(
            self._title, sections + [(f"Note: {text}", None) for text in self._doubts()]
        )

    def _overview(self) -> str:
        estimate, model = self._estimate, self.model
        counts = Counter(family.name for family in families_of(model))
        severities = ", ".join(
            name if len(counts) == 1 else f"{name} ({n})" for name, n in counts.items()
        )
        span = f"events in a time of {estimate.duration:g}" if estimate.duration else "periods"
        lines = [
            f"{estimate.rows:,} {span}, {model.dim} risks. Copula: {model.copula.name}. Severity: "
            f"{severities}.",
            f"Method: {estimate.route}. " + ("Converged." if self.converged else "NOT CONVERGED."),
        ]
        if estimate.options.elliptical:
            lines[1] += f" Shrinkage: {estimate.shrinkage}."
        if estimate.likelihood_is_cheap:
            error = f" ± {self.log_likelihood_error:.2g}" * (self.log_likelihood_error > 0)
            lines.append(
                f"Log-likelihood {self.log_likelihood:.3f}{error}, AIC {self.aic:.1f}, BIC "
                f"{self.bic:.1f}."
            )
        return "\n".join(lines)

    def _tables(
        self, errors: tuple[Errors, ...], level: float, adjust: str | None
    ) -> Iterator[Section]:
        model, params = self.model, self._estimate.params
        margins = pd.DataFrame(index=pd.Index(list(model.names)))
        first_joint = 0
        for block, span in spans(model):
            if block.columns is not None:
                margins.loc[margins.index[block.columns], block.group] = block.values
                first_joint = span.stop
        if len(margins) > _MOST_ROWS:
            yield (
                "Margins, over the risks (all are in fit.params)",
                margins.describe().loc[["min", "50%", "max"]],
            )
        elif errors and first_joint <= 3 * _MOST_ROWS:
            yield _with_intervals("Margins", params.iloc[:first_joint], errors, level, None)
        else:
            if len(set(families := [family.name for family in families_of(model)])) > 1:
                margins.insert(0, "severity", families)
            yield "Margins", margins
        joint = params.iloc[first_joint:]
        if len(joint):
            caption, table = _with_intervals("Dependence", joint, errors, level, adjust)
            if len(joint) > 1.6 * _MOST_ROWS:
                pairs = joint[joint.index.str.startswith("rho[")]
                caption += (
                    f"\n{len(pairs):,} correlations from {pairs.min():.3f} to {pairs.max():.3f}, "
                    f"with median {pairs.median():.3f}. The strongest:"
                )
                table = table.iloc[np.sort(np.argsort(-joint.abs().to_numpy())[:_MOST_ROWS])]
            yield caption, table


def _with_intervals(
    caption: str, params: pd.Series, errors: tuple[Errors, ...], level: float, adjust: str | None
) -> tuple[str, pd.DataFrame]:
    table = params.to_frame()
    for result in errors:
        name, limits = type(result).__name__, result.conf_int(level, list(params.index), adjust)
        if not np.allclose(limits["estimate"], params, rtol=1e-9, atol=0):
            table[result.centre] = limits["estimate"]
        table[f"{name} s.e."] = result.std_errors[params.index]
        table[f"{name} interval"] = [
            f"[{low:.4g}, {high:.4g}]" for low, high in limits[["lower", "upper"]].to_numpy()
        ]
    joint = f", jointly ({adjust})" if adjust else ""
    return caption + (f", with {100 * level:g}% intervals{joint}" if errors else ""), table
