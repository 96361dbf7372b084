"""A model's parameters as one labelled vector, and the part of a copula that a fit varies."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from cbjax.model.base import ClaimsModel
from cbjax.model.copulas import Copula
from cbjax.model.effects import Coefficients, Effects
from cbjax.model.persistence import COMPONENTS, Persistence
from cbjax.model.severities import Mixed
from cbjax.numerics.correlation import Correlation, Factors
from cbjax.numerics.pytree import Array
from cbjax.numerics.ranges import PROBABILITY, Closed, LogRate, Range

PARTS = ("occurrence", "size")


class Block(NamedTuple):
    """The parameters that share a name, such as every `mu`."""

    group: str
    range: Range
    values: Array
    # For margins: each value's risk, and its place among that risk's own parameters. These run
    # frequency, occurrence terms, size terms, severity.
    columns: np.ndarray | None = None
    places: np.ndarray | int = 0
    terms: Sequence[str] = ()


def blocks(model: ClaimsModel) -> Iterator[Block]:
    effects = model.effects
    risks = np.arange(model.dim)
    first = 1
    if effects is None:
        yield Block(model.frequency_name, model.frequency_range, model.frequency, risks)
    else:
        yield Block(model.frequency_name, LogRate(), effects.intercept, risks)
        first += len(effects.occurrence.terms) + len(effects.size.terms)
    for columns, part in model.severity.groups(model.dim):
        for place, (name, kind) in enumerate(part.ranges.items(), start=first):
            yield Block(name, kind, getattr(part, name), columns, place)
    first = 1
    for name in PARTS if effects else ():
        coefficients: Coefficients = getattr(effects, name)
        columns, places = np.nonzero(coefficients.used)
        terms = [coefficients.terms[place] for place in places]
        if terms:
            values = coefficients.values[columns, places]
            yield Block(name, Range(), values, columns, first + places, terms)
        first += len(coefficients.terms)
    for name, kind in model.copula.ranges(model.dim).items():
        group = "rho" if isinstance(kind, Correlation) else name
        yield Block(group, kind, kind.entries(getattr(model.copula, name)))
    for prefix, memory in model.persistence.parts.items() if model.persistence else ():
        yield Block(prefix + "weight", Closed(0.0, 1.0), memory.weight, terms=COMPONENTS)
        yield Block(prefix + "decay", PROBABILITY, memory.decay, terms=COMPONENTS)


def spans(model: ClaimsModel) -> Iterator[tuple[Block, slice]]:
    start = 0
    for block in blocks(model):
        yield block, slice(start, start + len(block.values))
        start += len(block.values)


def to_vector(model: ClaimsModel, xp: Any = np) -> np.ndarray:
    """The parameters as the model holds them. `Range.shown` gives them as users see them."""
    return xp.concatenate([block.values for block in blocks(model)])


def with_effects(model: Any, effects: Effects, xp: Any = jnp) -> Any:
    return model.replace(effects=effects, p=LogRate().shown(effects.intercept, xp))


def from_vector(model: ClaimsModel, vector: Array) -> Any:
    """`model` with the values in `vector`: the inverse of `to_vector`."""
    pieces = (vector[span] for _, span in spans(model))
    frequency = next(pieces)
    groups = list(model.severity.groups(model.dim))
    parts = [part.replace(**{name: next(pieces) for name in part.ranges}) for _, part in groups]
    severity = Mixed.of(parts, [tuple(columns.tolist()) for columns, _ in groups])

    def refilled(coefficients: Coefficients) -> Coefficients:
        if not coefficients.used.any():
            return coefficients
        places = np.cumsum(coefficients.used).reshape(coefficients.values.shape) - 1
        return coefficients.replace(values=next(pieces)[places] * coefficients.used)

    changed = model.replace(severity=severity, **{model.frequency_name: frequency})
    if model.effects is not None:
        occurrence = refilled(model.effects.occurrence)
        size = refilled(model.effects.size)
        changed = with_effects(changed, Effects(frequency, occurrence, size))
    dependence = {
        name: kind.from_entries(next(pieces), getattr(model.copula, name))
        for name, kind in model.copula.ranges(model.dim).items()
    }
    changed = changed.replace(copula=model.copula.replace(**dependence))
    if model.persistence is not None:
        own, *common = (Persistence(next(pieces), next(pieces)) for _ in model.persistence.parts)
        changed = changed.replace(persistence=own.replace(common=common[0]) if common else own)
    return changed


def _subscripts(block: Block, names: Sequence[Hashable]) -> list[str]:
    if block.columns is not None and block.terms:
        return [f"{names[c]},{term}" for c, term in zip(block.columns, block.terms, strict=True)]
    if block.columns is not None:
        return [str(names[column]) for column in block.columns]
    if isinstance(block.range, Correlation):
        return [f"{first},{second}" for first, second in combinations(names, 2)]
    return list(block.terms) or [str(index) for index in range(len(block.values))]


def labels(model: ClaimsModel) -> list[str]:
    found = []
    for block in blocks(model):
        if block.columns is None and block.group != "rho" and len(block.values) == 1:
            found.append(block.group)
        else:
            subscripts = _subscripts(block, model.names or range(model.dim))
            found += [f"{block.group}[{subscript}]" for subscript in subscripts]
    return found


@dataclass(frozen=True)
class Search:
    """The copula attributes that a fit varies, with their ranges. The others stay as they are."""

    ranges: tuple[tuple[str, Range], ...]

    @classmethod
    def over(cls, ranges: dict[str, Range], fixed: Any = (), factors: Any = None) -> "Search":
        ranges = {name: kind for name, kind in ranges.items() if name not in fixed}
        if factors:
            ranges["corr"] = Factors(count=factors)
        return cls(tuple(ranges.items()))

    def without(self, *names: str) -> "Search":
        return Search(tuple((name, kind) for name, kind in self.ranges if name not in names))

    def unconstrained(self, copula: Copula) -> tuple[Array, Callable[[Array], Any]]:
        """A starting vector for an optimiser, and the function from such vectors to copulas."""
        free = [kind.unconstrain(kind.inside(getattr(copula, name))) for name, kind in self.ranges]
        start, split = ravel_pytree(free)

        def build(vector: Array) -> Copula:
            parts = zip(self.ranges, split(jnp.asarray(vector)), strict=True)
            return copula.replace(**{name: kind.constrain(part) for (name, kind), part in parts})

        return start, build

    def linked(self, copula: Copula) -> tuple[Array, Callable[[Array], Any]]:
        """The same on the scale of intervals, where each number is one parameter."""
        values = {name: jnp.asarray(getattr(copula, name)) for name, _ in self.ranges}
        links = [kind.link(kind.entries(values[name])) for name, kind in self.ranges]
        start, split = ravel_pytree(links)

        def build(vector: Array) -> Copula:
            changes = {}
            for (name, kind), part in zip(self.ranges, split(jnp.asarray(vector)), strict=True):
                changes[name] = kind.from_entries(kind.unlink(part), values[name])
            return copula.replace(**changes)

        return start, build

    def size(self, copula: Copula, dim: int) -> int:
        """The number of free parameters."""
        return sum(
            min(dim * kind.count - kind.count * (kind.count - 1) // 2, dim * (dim - 1) // 2)
            if isinstance(kind, Factors)
            else len(kind.entries(np.asarray(getattr(copula, name))))
            for name, kind in self.ranges
        )
