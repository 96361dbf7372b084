"""The candidates of `select` as one model with neutral values, so that one simulator serves all.

They then also meet the very same random numbers, whichever memory or events each has.
"""

from typing import Self

import numpy as np

from cbjax.laws.copulas import Copula, EventCopula
from cbjax.laws.copulas.elliptical import EllipticalCopula
from cbjax.laws.sampling import Sampler
from cbjax.model.persistence import Path, Persistence
from cbjax.model.process import VaryingProcess
from cbjax.model.series import IndependentRows, PersistentRows, Start
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import folded
from cbjax.runtime.compiling import padded

_MOST_COLUMNS = 16  # With more, the neutral parts take longer to run than others would to compile.
_VECTOR = 8  # A CPU works on so many rows at once, and on any that are left over singly.
_OF_THE_EVENTS = 2  # The stream after those of the noise and the scales


class AnyRows(PersistentRows):
    """Rows with a common memory and with events, any of which may have no weight."""

    @classmethod
    def of(cls, series: IndependentRows, dim: int, rows: int) -> Self:
        none = Persistence(np.zeros(2), np.zeros(2))
        own = (
            series if isinstance(series, PersistentRows) else PersistentRows(none, np.ones(1), None)
        )
        memory = own.persistence
        size = 2 * dim + 2
        start = own.start or Start(np.zeros(size), np.eye(size))
        spare = (0, size - len(start.mean))
        return cls.unchecked(
            persistence=Persistence(memory.weight, memory.decay, memory.common or none),
            steps=padded(np.asarray(own.steps, float), rows),
            start=Start(np.pad(start.mean, spare), np.pad(start.root, spare)),
            common_share=np.asarray(float(memory.common is not None)),
        )

    def followed_by(self, series: IndependentRows, dim: int, rows: int) -> IndependentRows:
        return self.of(series, dim, rows)

    def draw(
        self, copula: Copula, sampler: Sampler, path: Path | None, key: Array, rows: Array
    ) -> tuple[Path, Array]:
        assert isinstance(copula, EventCopula)
        path, latent = super().draw(copula.inner, sampler, path, key, rows)
        return path, copula.in_events(folded(key, _OF_THE_EVENTS), latent)


def _with_events(copula: Copula) -> EventCopula:
    if isinstance(copula, EventCopula):
        return EventCopula.unchecked(inner=copula.inner, event=copula.event)
    return EventCopula.unchecked(inner=copula, event=np.ones(()))


def for_windows(process: VaryingProcess, rows: int, length: int, general: bool) -> VaryingProcess:
    """The process of so many rows, readied for windows of this `length` to be cut from it.

    If it is to be `general`, it takes the form that all those of its elliptical family share.
    """
    copula = _with_events(process.copula)
    is_shared = isinstance(copula.inner, EllipticalCopula) and process.dim <= _MOST_COLUMNS
    is_shared &= general
    draws = tuple(each.in_rows(rows) for each in process.draws)
    if not is_shared and not any(each.rows_differ for each in draws):
        draws = tuple(each.in_rows(1) for each in draws)
    spare_rows = -length % _VECTOR if general and length > _VECTOR else 0
    process = process.replace(draws=draws, spare_rows=spare_rows)
    if not is_shared:
        return process
    return process.replace(
        copula=copula,
        sampler=process.sampler.replace(copula=_with_events(process.sampler.copula)),
        series=AnyRows.of(IndependentRows(), process.dim, 1),
    )
