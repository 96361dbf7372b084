"""A model's parameters as one labelled vector, and the part of a copula that a fit varies."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from cbjax.model.base import ClaimsModel
from cbjax.model.copulas import Copula
from cbjax.model.severities import Mixed
from cbjax.numerics.correlation import Correlation, Factors
from cbjax.numerics.pytree import Array
from cbjax.numerics.ranges import Range


class Block(NamedTuple):
    """The parameters that share a name, such as every `mu`."""

    group: str
    range: Range
    values: Array
    # For margins: the risks, and the parameter's place among each risk's own.
    columns: np.ndarray | None = None
    place: int = 0


def blocks(model: ClaimsModel) -> Iterator[Block]:
    yield Block(model.frequency_name, model.frequency_range, model.frequency, np.arange(model.dim))
    for columns, part in model.severity.groups(model.dim):
        for place, (name, kind) in enumerate(part.ranges.items(), start=1):
            yield Block(name, kind, getattr(part, name), columns, place)
    for name, kind in model.copula.ranges(model.dim).items():
        group = "rho" if isinstance(kind, Correlation) else name
        yield Block(group, kind, kind.entries(getattr(model.copula, name)))


def spans(model: ClaimsModel) -> Iterator[tuple[Block, slice]]:
    start = 0
    for block in blocks(model):
        yield block, slice(start, start := start + len(block.values))


def to_vector(model: ClaimsModel, xp: Any = np) -> Array:
    return xp.concatenate([block.values for block in blocks(model)])


def from_vector(model: ClaimsModel, vector: Array) -> Any:
    """`model` with the values in `vector`: the inverse of `to_vector`."""
    pieces = (vector[span] for _, span in spans(model))
    frequency = next(pieces)
    groups = list(model.severity.groups(model.dim))
    parts = [part.replace(**{name: next(pieces) for name in part.ranges}) for _, part in groups]
    dependence = {
        name: kind.from_entries(next(pieces), getattr(model.copula, name))
        for name, kind in model.copula.ranges(model.dim).items()
    }
    return model.replace(
        **{model.frequency_name: frequency},
        severity=Mixed.of(parts, [tuple(columns.tolist()) for columns, _ in groups]),
        copula=model.copula.replace(**dependence),
    )


def labels(model: ClaimsModel) -> pd.Index:
    names = model.names or range(model.dim)
    found = []
    for block in blocks(model):
        if block.columns is not None:
            found += [f"{block.group}[{names[column]}]" for column in block.columns]
        elif isinstance(block.range, Correlation):
            found += [f"rho[{first},{second}]" for first, second in combinations(names, 2)]
        elif len(block.values) == 1:
            found.append(block.group)
        else:
            found += [f"{block.group}[{index}]" for index in range(len(block.values))]
    return pd.Index(found, name="parameter")


@dataclass(frozen=True)
class Search:
    """The copula attributes that a fit varies, with their ranges. The others stay as they are."""

    ranges: tuple[tuple[str, Range], ...]

    @classmethod
    def over(cls, family: type[Copula], dim: int, fixed: Any = (), factors: Any = None) -> "Search":
        ranges = {name: kind for name, kind in family.ranges(dim).items() if name not in fixed}
        if factors:
            ranges["corr"] = Factors(count=factors)
        return cls(tuple(ranges.items()))

    def without_correlation(self) -> "Search":
        return Search(tuple((name, kind) for name, kind in self.ranges if name != "corr"))

    def unconstrained(self, copula: Copula) -> tuple[Array, Callable[[Array], Any]]:
        """A starting vector for an optimiser, and the function from such vectors to copulas."""
        free = [kind.unconstrain(kind.inside(getattr(copula, name))) for name, kind in self.ranges]
        start, split = ravel_pytree(free)

        def build(vector: Array) -> Copula:
            pairs = zip(self.ranges, split(vector), strict=True)
            return copula.replace(**{name: kind.constrain(part) for (name, kind), part in pairs})

        return start, build

    def linked(self, copula: Copula) -> tuple[Array, Callable[[Array], Any]]:
        """The same on the scale of intervals, where each number is one parameter."""
        start, split = ravel_pytree(
            [
                kind.link(kind.entries(jnp.asarray(getattr(copula, name))))
                for name, kind in self.ranges
            ]
        )

        def build(vector: Array) -> Copula:
            return copula.replace(
                **{
                    name: kind.from_entries(kind.unlink(part), getattr(copula, name))
                    for (name, kind), part in zip(self.ranges, split(vector), strict=True)
                }
            )

        return start, build

    def size(self, copula: Copula, dim: int) -> int:
        """The number of free parameters."""
        return sum(
            min(dim * kind.count - kind.count * (kind.count - 1) // 2, dim * (dim - 1) // 2)
            if isinstance(kind, Factors)
            else len(kind.entries(np.asarray(getattr(copula, name))))
            for name, kind in self.ranges
        )
