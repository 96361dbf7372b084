"""The fit by stages: the margins, then the copula, then any persistence."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.claims.calendar.rows import Calendar
from cbjax.claims.encoding import RowEncoder
from cbjax.claims.inputs import NO_INPUTS, Inputs
from cbjax.claims.observations import Observations
from cbjax.claims.source import Source
from cbjax.claims.tables import check_fittable
from cbjax.dependence.choice import choose_estimator
from cbjax.dependence.problem import Problem, cells_of
from cbjax.errors import DataError, Finding, listing, row_label, warn
from cbjax.fitting import notes
from cbjax.fitting.estimate import Estimate, parameter_index
from cbjax.fitting.first_stage import FarOriginError, Margins, fit_margins
from cbjax.laws.cells import Cells
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import to_vector
from cbjax.specification.record import Specification
from cbjax.time.drift import Drift, check_can_drift
from cbjax.time.falls import cover_notes, fall_notes
from cbjax.time.persistence import persistence_stage
from cbjax.time.unreported import delay_notes


def _first_stage(
    specification: Specification, data: Observations, encoder: RowEncoder
) -> tuple[Margins, Observations, RowEncoder]:
    """Fit the margins. The origin of the size terms moves if claims would overflow there."""
    blank = data.source.blank_model(encoder, data)
    try:
        return fit_margins(blank, specification, data, encoder), data, encoder
    except FarOriginError:
        encoder = encoder.with_size_centred(data)
        if not any(encoder.designs.size.origins):
            raise
    size = encoder.observe(data.source, data.inputs).conditions.size
    data = replace(data, conditions=data.conditions._replace(size=size))
    margins = fit_margins(blank, specification, data, encoder)
    design = encoder.designs.size
    origins = [
        f"{term} = {x:g}" for term, x in zip(design.columns, design.origins, strict=True) if x
    ]
    message = (
        f"The severities' parameters are those at {', '.join(origins)}, since at 0 claims would be "
        "too large or small to represent."
    )
    margins.notes.append(Finding("origin", message))
    return margins, data, encoder


def _check_finite(model: ClaimsModel) -> None:
    if (broken := ~np.isfinite(to_vector(model))).any():
        raise DataError(
            f"No finite estimate of {listing(parameter_index(model)[broken])}. "
            "Try another severity, and check the column for stray values."
        )


def _check_censoring(cells: Cells, data: Observations, specification: Specification) -> None:
    if cells.above is None:
        return
    distinct = [len(np.unique(amounts)) for amounts in data.amounts]
    if (too_few := np.array(distinct) < 2).any():
        raise DataError(
            f"Nearly every claim of {listing(data.claims.columns[too_few])} is at its limit, so no "
            "severity can be fitted. Leave the risk out, or check limits=."
        )
    if cells.above.sum(0).max() > (most := specification.family.most_above):
        row = row_label(data.claims.index[cells.above.sum(0).argmax()])
        raise DataError(
            f"Row {row} has more than {most} claims at their limits, too many for a copula of "
            "your own. Use a built-in one."
        )


def _usable(copula: Any, specification: Specification) -> Any:
    """A likelihood that peaks at a singular matrix must still give one that can be used."""
    copula = jax.tree.map(np.asarray, copula)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(copula)):
        raise DataError("The dependence fit broke down. Use the default optimizer and shrinkage.")
    if not specification.elliptical:
        return copula
    shortfall = max(1e-8 - np.linalg.eigvalsh(copula.corr)[0], 0.0)
    return copula.replace(corr=copula.corr - shortfall * (copula.corr - np.eye(len(copula.corr))))


def estimate(
    source: Source,
    specification: Specification,
    inputs: Inputs = NO_INPUTS,
    progress: bool | None = None,
    calendar: Calendar | None = None,
) -> Estimate:
    """Fit every stage. What a user should know is warned about, and kept as notes.

    Args:
        source: the checked claims: a table of periods or of events, or a ledger's.
        specification: what was asked for.
        inputs: what goes with the claims.
        progress: whether a long stage shows a progress bar.
        calendar: by default, the one that the table's index keeps.
    """
    calendar = calendar or calendar_of(source.table.index)
    encoder, of_source = source.encoder(specification, inputs, calendar)
    data = encoder.observe(source, inputs)
    specification = specification.for_columns(data.parts.dim)
    serial = persistence_stage(specification, calendar)
    if specification.drift:
        check_can_drift(encoder)
    check_fittable(data.claims)
    data = serial.with_steps(data, calendar)

    margins, data, encoder = _first_stage(specification, data, encoder)
    model = margins.model
    _check_finite(model)
    cells = cells_of(model, *data.arrays())._replace(duration=calendar.duration_array)
    _check_censoring(cells, data, specification)

    estimator = choose_estimator(specification, model.dim)
    solution = estimator.fit(Problem.of(cells, specification, progress))
    solution = solution._replace(copula=_usable(solution.copula, specification))
    model = model.replace(copula=solution.copula)
    model = jax.device_get(serial.settled(data, data.width)(model, cells))

    findings = (
        *notes.edge_notes(model, specification),
        *of_source,
        *margins.notes,
        *notes.solution_notes(specification, solution),
        *notes.pile_notes(data),
        *notes.condition_notes(data, encoder),
        *fall_notes(data, calendar),
        *cover_notes(data, calendar),
        *delay_notes(data),
    )
    for finding in findings:
        warn(finding)
    factors = f", {specification.factors}-factor matrix" if specification.factors else ""
    solution = solution._replace(
        converged=margins.converged and solution.converged,
        route="margins alone" if model.dim == 1 else solution.route + factors,
        notes=findings,
    )
    specification = replace(specification, severity=model.severity_names, optimizer=None)
    rows = int((data.values >= 0).any(0).sum())
    shares = tuple(margins.prior_share.tolist())
    drift = Drift.fit(model, data, calendar) if specification.drift else None
    fitted = Estimate(model, specification, solution, rows, encoder, data, margins.priors)
    return replace(fitted, prior_share=shares, drift=drift)
