"""A model's parameters as one labelled vector, and the part of a copula that a fit varies."""

from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from cbjax.laws.copulas import Copula
from cbjax.laws.severities import SHAPE_NAMES, Mixed
from cbjax.laws.severities.mixed import of_columns
from cbjax.margins.effects import PREDICTORS, Coefficients, Effects
from cbjax.model.base import ClaimsModel
from cbjax.model.persistence import COMPONENTS, Persistence
from cbjax.numerics.correlation import Correlation, Factors
from cbjax.numerics.pytree import Array, namespace
from cbjax.numerics.ranges import PROBABILITY, Closed, FromZero, Range

Model = TypeVar("Model", bound=ClaimsModel)


class Block(NamedTuple):
    """The parameters that share a name, such as every `mu`."""

    group: str
    range: Range
    values: Array
    # For margins: each value's risk, and its place among that risk's own parameters. These run
    # frequency, occurrence terms, size terms, severity and any of the margin's own.
    columns: np.ndarray | None = None
    places: np.ndarray | int = 0
    terms: Sequence[str] = ()
    is_tail_shape: bool = False


def _frequency_blocks(model: ClaimsModel) -> Iterator[Block]:
    """Each margin's frequency, and then any parameters of its own."""
    for kind, own, _ in model.parts.groups():
        columns = np.array(own)
        if model.effects is None:
            yield Block(model.frequency_name, model.frequency_range, model.frequency, columns)
        else:
            yield Block(*kind.intercept, of_columns(model.effects.intercept, own), columns)
        for place, (name, values) in enumerate(kind.ranges.items(), start=-len(kind.ranges)):
            yield Block(name, values, getattr(model, name), columns, place)


def _severity_blocks(model: ClaimsModel) -> Iterator[Block]:
    first_place = 1  # After the frequency
    if model.effects is not None:
        first_place += len(model.effects.occurrence.terms) + len(model.effects.size.terms)
    for columns, severity in model.severity.groups(model.dim):
        for place, (name, kind) in enumerate(severity.ranges.items(), start=first_place):
            is_shape = name == SHAPE_NAMES.get(type(severity))
            yield Block(name, kind, getattr(severity, name), columns, place, is_tail_shape=is_shape)


def _coefficient_blocks(effects: Effects) -> Iterator[Block]:
    first_place = 1  # After the frequency
    for part in PREDICTORS:
        coefficients: Coefficients = getattr(effects, part)
        columns, places = np.nonzero(coefficients.used)
        terms = [coefficients.terms[place] for place in places]
        if terms:
            values = coefficients.values[columns, places]
            yield Block(part, Range(), values, columns, first_place + places, terms)
        first_place += len(coefficients.terms)


def blocks(model: ClaimsModel) -> Iterator[Block]:
    """The parameters in their order: frequency, severity, coefficients, copula and persistence."""
    yield from _frequency_blocks(model)
    yield from _severity_blocks(model)
    if model.effects is not None:
        yield from _coefficient_blocks(model.effects)
    for name, kind in model.copula.ranges(model.dim).items():
        group = "rho" if isinstance(kind, Correlation) else name
        yield Block(group, kind, kind.entries(getattr(model.copula, name)))
    if model.shock is not None:
        yield Block("shock", FromZero(), model.shock.reshape(1))
    if model.persistence is not None:
        for prefix, persistence in model.persistence.parts.items():
            yield Block(prefix + "weight", Closed(0.0, 1.0), persistence.weight, terms=COMPONENTS)
            yield Block(prefix + "decay", PROBABILITY, persistence.decay, terms=COMPONENTS)


def spans(model: ClaimsModel) -> Iterator[tuple[Block, slice]]:
    """Each block, with its place in the vector of parameters."""
    start = 0
    for block in blocks(model):
        yield block, slice(start, start + len(block.values))
        start += len(block.values)


def without_weight(model: ClaimsModel) -> np.ndarray:
    """Which parameters belong to a component of persistence whose weight is 0."""
    marks: list[np.ndarray] = []
    for block in blocks(model):
        if block.group.endswith("decay"):  # The weights come just before.
            marks.append(marks[-1])
        else:
            marks.append((np.asarray(block.values) == 0) & block.group.endswith("weight"))
    return np.concatenate(marks)


def to_vector(model: ClaimsModel, xp: ModuleType = np) -> np.ndarray:
    """The parameters as the model holds them. `Range.shown` gives them as users see them."""
    return xp.concatenate([block.values for block in blocks(model)])


def _next_coefficients(like: Coefficients, pieces: Iterator[Array]) -> Coefficients:
    if not like.used.any():  # Then they have no block.
        return like
    places = np.cumsum(like.used).reshape(like.values.shape) - 1
    return like.replace(values=next(pieces)[places] * like.used)


def _next_persistence(like: Persistence, pieces: Iterator[Array]) -> Persistence:
    weight = next(pieces)
    decay = next(pieces)
    common = None if like.common is None else _next_persistence(like.common, pieces)
    return Persistence(weight, decay, common)


def from_vector(model: Model, vector: Array) -> Model:
    """`model` with the values in `vector`: the inverse of `to_vector`."""
    pieces = (vector[span] for _, span in spans(model))  # Taken in the order of `blocks`
    changed = model
    frequencies = []
    for kind in model.parts.kinds:
        frequencies.append(next(pieces))
        changed = changed.replace(**{name: next(pieces) for name in kind.ranges})
    frequency = namespace(vector).concatenate(frequencies)
    severities = []
    their_risks = []
    for columns, severity in model.severity.groups(model.dim):
        severities.append(severity.replace(**{name: next(pieces) for name in severity.ranges}))
        their_risks.append(tuple(columns.tolist()))
    changed = changed.replace(severity=Mixed.of(severities, their_risks))
    if model.effects is None:
        changed = changed.replace(**{model.frequency_name: frequency})
    else:
        occurrence = _next_coefficients(model.effects.occurrence, pieces)
        size = _next_coefficients(model.effects.size, pieces)
        changed = changed.with_effects(Effects(frequency, occurrence, size))
    dependence = {
        name: kind.from_entries(next(pieces), getattr(model.copula, name))
        for name, kind in model.copula.ranges(model.dim).items()
    }
    changed = changed.replace(copula=model.copula.replace(**dependence))
    if model.shock is not None:
        changed = changed.replace(shock=next(pieces)[0])
    if model.persistence is not None:
        changed = changed.replace(persistence=_next_persistence(model.persistence, pieces))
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
    """A label for each entry of the vector, such as "mu[Building]" or "df"."""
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
    def over(
        cls, ranges: dict[str, Range], fixed: Container[str] = (), factors: int | None = None
    ) -> "Search":
        """All of `ranges` but those that are `fixed`, with any `factors` in the matrix."""
        ranges = {name: kind for name, kind in ranges.items() if name not in fixed}
        if factors:
            ranges["corr"] = Factors(count=factors)
        return cls(tuple(ranges.items()))

    def without(self, *names: str) -> "Search":
        """The same search, with these attributes held fixed too."""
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
        """As `unconstrained`, on the scale of intervals, where each number is one parameter."""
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
        total = 0
        for name, kind in self.ranges:
            if isinstance(kind, Factors):
                loadings = dim * kind.count
                rotations = kind.count * (kind.count - 1) // 2  # These leave the matrix as it is.
                pairs = dim * (dim - 1) // 2
                total += min(loadings - rotations, pairs)
            else:
                total += len(kind.entries(np.asarray(getattr(copula, name))))
        return total
