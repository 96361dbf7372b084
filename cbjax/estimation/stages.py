"""The two-stage (IFM) fit, from checked claims to an `Estimate`, with its doubts as notes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from cbjax.data.formulas import Design
from cbjax.data.observations import Designs, Inputs, Observations, covariate_frame
from cbjax.data.tables import check_fittable
from cbjax.data.timeline import Timeline, dates_of
from cbjax.errors import DataError, listing, warn
from cbjax.estimation import memory
from cbjax.estimation.dependence.problem import Problem, Solution
from cbjax.estimation.estimate import Estimate, choose_estimator, parameter_index
from cbjax.estimation.margins import tails
from cbjax.estimation.margins.stage import FarOriginError, Margins, families_of, fit_margins
from cbjax.estimation.specification import Specification
from cbjax.model.base import ClaimsModel
from cbjax.model.cells import Cells
from cbjax.model.parameters import spans, to_vector

_MOST_PERIODS_A_ROW = 50


def steps_of(index: pd.Index, timeline: Timeline | None, after: float | None = None) -> np.ndarray:
    """The periods before each row. Without dates, the rows follow each other.

    `after` is the position of the row before the first; by default, one period before it.
    """
    dates = dates_of(index)
    if timeline is None or dates is None:
        return np.ones(len(index))
    positions = timeline.positions(dates)
    steps = np.diff(positions, prepend=positions[0] - 1 if after is None else after)
    if (steps <= 0).any():
        raise DataError(
            f"Persistence needs one row a period, in order, but {index[np.argmax(steps <= 0)]} is "
            "not later than the row before it. Sort by date and sum repeated ones; to forecast, "
            "give later dates or history=False."
        )
    return steps


def _designs(specification: Specification, table: pd.DataFrame, inputs: Inputs) -> Designs | None:
    formulas = (specification.occurrence, specification.size)
    named = any(isinstance(value, str | dict) for value in inputs[1:])
    if not any(map(any, formulas)) and inputs.covariates is not None and not named:
        raise DataError(
            "covariates are given, but no formula uses them. Add occurrence= or size=, as in "
            "occurrence='age + region'."
        )
    if not any(map(any, formulas)) and inputs.exposure is None:
        return None
    rows = covariate_frame(inputs.covariates, table.index)
    return Designs(*(Design.learn(each, rows) for each in formulas))


def _margins(
    kind: type[ClaimsModel],
    specification: Specification,
    data: Observations,
    designs: Designs | None,
    duration: float | None,
) -> tuple[Margins, Observations, Designs | None]:
    """The first stage. Claims in the year 0 may be beyond any float, and then the origin moves."""
    try:
        return fit_margins(kind, specification, data, designs, duration), data, designs
    except FarOriginError:
        assert designs is not None and data.conditions.size is not None
        size = designs.size.centred(data.conditions.size)
        if not any(size.origins):
            raise
    shifted = data.conditions.size - np.array(size.origins)[:, None]
    data = replace(data, conditions=data.conditions._replace(size=shifted))
    designs = designs._replace(size=size)
    margins = fit_margins(kind, specification, data, designs, duration)
    origins = [f"{term} = {x:g}" for term, x in zip(size.columns, size.origins, strict=True) if x]
    margins.notes.append(
        f"The severities' parameters are those at {', '.join(origins)}, since at 0 claims would be "
        "too large or small to represent."
    )
    return margins, data, designs


def _pile_notes(data: Observations) -> Iterator[str]:
    limit = data.conditions.limit
    piles = []
    for risk, name in enumerate(data.claims.columns):
        claims = data.values[risk]
        amount, count = tails.pile_at_top(
            claims if limit is None else claims[~(claims >= limit[risk])]
        )
        if not count and limit is None:
            amount, count, p_value = tails.pile(claims)
            count *= p_value < 1e-5
        if count:
            piles.append(f"{count:,} claims of {name!r} are piled at {amount:g}")
    if piles:
        more = f", and likewise in {len(piles) - 3} more risks" if len(piles) > 3 else ""
        yield (
            f"{'; '.join(piles[:3])}{more}. If that is a policy limit, the tail is fitted too "
            "light: give it with limits= (--limits)."
        )


def _edge_notes(model: Any, specification: Specification) -> Iterator[str]:
    for block, span in spans(model):
        edge = block.range.at_edge(block.values)
        if block.group == model.frequency_name or block.terms:
            continue
        if block.group == "df" and specification.df is not None:
            continue
        if block.group == "df" and block.values[0] > 100:
            yield (
                f"df ended at {block.values[0]:.0f}, so large that the data show no tail "
                "dependence. The Gaussian copula fits as well."
            )
        elif block.group == "event" and block.values[0] > 0.98:
            yield (
                f"event ended at {block.values[0]:.3g}, on or near its boundary of 1, so the data "
                f"show no common events. copula={specification.family.name!r} fits as well."
            )
        elif edge.any():
            yield (
                f"{listing(parameter_index(model)[span][edge])} ended on the boundary of its "
                "range, where intervals are unreliable. Another family may suit the data better."
            )


def _solution_notes(copula: Any, specification: Specification, solution: Solution) -> Iterator[str]:
    yield from solution.notes
    if (
        specification.elliptical
        and not solution.notes
        and np.linalg.eigvalsh(copula.corr)[0] <= 2e-3
    ):
        yield "The correlation matrix is nearly singular, on the boundary of the valid ones."
    if not solution.converged:
        yield (
            "The dependence fit did not converge, so its estimates may be far from the maximum. "
            "Use the default optimizer and shrinkage, or a simpler copula."
        )


def _check_censoring(cells: Cells, data: Observations, specification: Specification) -> None:
    if cells.above is None:
        return
    exact = pd.DataFrame(np.where(cells.active[:, : len(data.claims)], data.values, 0.0).T)
    if (few := exact.where(exact > 0).nunique().to_numpy() < 2).any():
        raise DataError(
            f"Nearly every claim of {listing(data.claims.columns[few])} is at its limit, so no "
            "severity can be fitted. Leave the risk out, or check limits=."
        )
    if cells.above.sum(0).max() > (most := specification.family.most_above):
        raise DataError(
            f"Row {data.claims.index[cells.above.sum(0).argmax()]} has more than {most} claims at "
            "their limits, too many for a copula of your own. Use a built-in one."
        )


def _usable(copula: Any, specification: Specification) -> Any:
    """A likelihood that peaks at a singular matrix must still give one that can be used."""
    copula = jax.tree.map(np.asarray, copula)
    if not specification.elliptical or not np.isfinite(copula.corr).all():
        return copula
    shortfall = max(1e-8 - np.linalg.eigvalsh(copula.corr)[0], 0.0)
    return copula.replace(corr=copula.corr - shortfall * (copula.corr - np.eye(len(copula.corr))))


def estimate(
    kind: type[ClaimsModel],
    table: pd.DataFrame,
    specification: Specification,
    inputs: Inputs = Inputs(),  # noqa: B008
    progress: bool | None = None,
    duration: float | None = None,
    least_width: int = 0,
) -> Estimate:
    """Fit the margins, then the dependence. Doubts are kept as notes, and warned about."""
    designs = _designs(specification, table, inputs)
    timeline = Timeline.of(table.index)
    data = replace(Observations.of(table, inputs, designs), least_width=least_width)
    check_fittable(data.claims)
    if specification.persistence:
        data = data.with_steps(steps_of(table.index, timeline))
        if data.steps.mean() > _MOST_PERIODS_A_ROW:
            raise DataError(
                "Persistence needs rows that are periods of equal length, but these dates keep no "
                "calendar. Sum the claims by day or month first, with cb.aggregate_claims."
            )
    margins, data, designs = _margins(kind, specification, data, designs, duration)
    names = tuple(table.columns)
    model = margins.model.replace(names=names)
    if (broken := ~np.isfinite(to_vector(model))).any():
        raise DataError(
            f"No finite estimate of {listing(parameter_index(model)[broken])}. "
            "Try another severity, and check the column for stray values."
        )
    problem = replace(Problem.of(model, data.arrays(), specification, duration), progress=progress)
    _check_censoring(problem.cells, data, specification)
    solution = choose_estimator(specification, len(names)).fit(problem)
    copula = _usable(solution.copula, specification)
    model = model.replace(copula=copula)
    if not np.isfinite(to_vector(model)).all():
        raise DataError("The dependence fit broke down. Use the default optimizer and shrinkage.")
    if specification.persistence:
        calendar, times = memory.calendar(data.steps, data.width, specification.common_memory)
        persistence = memory.fit_persistence(calendar, problem.cells, times, copula)
        model = model.replace(persistence=jax.device_get(persistence))

    notes = (
        *_edge_notes(model, specification),
        *margins.notes,
        *_solution_notes(copula, specification, solution),
        *_pile_notes(data),
    )
    for note in notes:
        warn(note)
    factors = f", {specification.factors}-factor matrix" if specification.factors else ""
    solution = solution._replace(
        copula=copula,
        converged=margins.converged and solution.converged,
        route="margins alone" if len(names) == 1 else solution.route + factors,
        notes=notes,
    )
    severity = tuple(family.name for family in families_of(model))
    specification = replace(specification, severity=severity, optimizer=None)
    rows = int((data.values >= 0).any(0).sum())
    return Estimate(
        model, specification, solution, rows, duration, designs, timeline, data, margins.advice
    )
