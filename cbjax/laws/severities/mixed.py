"""Severities that differ from risk to risk."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.laws.severities.base import Result, Severity
from cbjax.numerics.pytree import Array, Numbers, Tree, is_traced, namespace
from cbjax.runtime.tiles import by_row

Family = TypeVar("Family")
Families = tuple[type[Severity], ...]


def columns_by_family(families: Sequence[Family]) -> dict[Family, tuple[int, ...]]:
    """The positions of each family's risks, from one family per risk."""
    return {
        family: tuple(column for column, other in enumerate(families) if other == family)
        for family in dict.fromkeys(families)
    }


def of_columns(tree: Tree, columns: Sequence[int] | np.ndarray) -> Tree:
    """Some risks' part of a pytree whose leaves have the risks along their first axis."""

    def part(leaf: Array) -> Array:
        # Left whole, a table shares what is computed from it with the rest of the program.
        is_whole = np.array_equal(columns, np.arange(len(leaf)))
        return leaf if is_whole else leaf[np.array(columns)]

    return jax.tree.map(part, tree)


def in_column_order(parts: Sequence[Tree], columns: Iterable[Sequence[int]]) -> Tree:
    """Join results that were computed a family at a time."""
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(list(columns)))
    xp = namespace(parts)
    return jax.tree.map(lambda *pieces: xp.concatenate(pieces)[order], *parts)


def families_of(severity: Severity, dim: int) -> Families:
    """The family of each of a severity's `dim` risks."""
    found = {c: type(part) for columns, part in severity.groups(dim) for c in columns.tolist()}
    return tuple(found[column] for column in range(dim))


def of_risks(severity: Severity, dim: int, risks: Sequence[int]) -> Severity:
    """The severity of some of its `dim` risks, which are given in increasing order."""
    if len(risks) == dim:
        return severity
    parts = []
    their_places = []
    for columns, part in severity.groups(dim):
        if len(kept := np.flatnonzero(np.isin(columns, risks))):
            parts.append(of_columns(part, kept))
            their_places.append(tuple(np.searchsorted(risks, columns[kept]).tolist()))
    return Mixed.of(parts, their_places)


def joined(severities: Sequence[Severity], risks: Sequence[Sequence[int]]) -> Severity:
    """The inverse of `of_risks`: one severity, from those of sets of its risks."""
    if len(severities) == 1:
        return severities[0]
    pieces = [
        (np.array(own)[columns], part)
        for severity, own in zip(severities, risks, strict=True)
        for columns, part in severity.groups(len(own))
    ]
    pieces.sort(key=lambda piece: piece[0][0])
    parts = []
    their_risks = []
    for members in columns_by_family([type(part) for _, part in pieces]).values():
        columns, laws = zip(*(pieces[member] for member in members), strict=True)
        parts.append(in_column_order(laws, columns))
        their_risks.append(tuple(np.sort(np.concatenate(columns)).tolist()))
    return Mixed.of(parts, their_risks)


def _by_column(severity: Severity, method: str, values: Array) -> Array:
    groups = list(severity.groups(len(values)))
    found = [by_row(part, method, of_columns(values, columns)) for columns, part in groups]
    return in_column_order(found, [columns.tolist() for columns, _ in groups])


def quantiles_by_risk(severity: Severity, log_tails: Array) -> Array:
    """Each risk's claims at its row of log survivals."""
    return _by_column(severity, "inverse_survival", log_tails)


def log_survivals_by_risk(severity: Severity, amounts: Array) -> Array:
    """Each risk's log survivals at its row of amounts, which are 0 where there is no amount."""
    positive = amounts if is_traced(amounts) else np.fmax(amounts, 0.0)
    return _by_column(severity, "log_recorded", positive)


def at_risks(
    severity: Severity, dim: int, function: Callable[..., Any], risks: Array, values: Array
) -> Array:
    """function(law, value) for a vector of values, each under the law of its own risk."""
    result: Array = jnp.zeros_like(values)
    for columns, part in severity.groups(dim):
        places = np.full(dim, -1)
        places[columns] = np.arange(len(columns))
        place = jnp.asarray(places)[risks]
        own = jax.tree.map(lambda leaf, place=place: jnp.asarray(leaf)[place.clip(0)], part)
        # Another family's value may be out of this one's range, and would spoil the gradient.
        found = own.by_risk(function, jnp.where(place >= 0, values, jnp.sign(values) * 1e-9))
        result = jnp.where(place >= 0, found, result)
    return result


class Mixed(Severity):
    """One vectorised severity for each family in use, so cost follows families and not risks.

    Args:
        parts: One severity per family, with an entry for each of its risks.
        columns: The positions of each part's risks.
    """

    static = ("columns",)

    def __init__(self, parts: tuple[Severity, ...], columns: tuple[tuple[int, ...], ...]) -> None:
        self.parts = parts
        self.columns = columns

    @classmethod
    def of(cls, parts: Sequence[Severity], columns: Sequence[tuple[int, ...]]) -> Severity:
        """The parts as one severity. A lone part stands for itself."""
        return parts[0] if len(parts) == 1 else cls(tuple(parts), tuple(columns))

    @classmethod
    def from_list(cls, severities: Sequence[Severity]) -> Severity:
        """One severity for all the risks, from a severity for each."""

        def join(*leaves: Array) -> Array:
            concrete = all(isinstance(leaf, np.ndarray) for leaf in leaves)
            return (np if concrete else jnp).concatenate(leaves)

        grouped = columns_by_family([jax.tree.structure(severity) for severity in severities])
        parts = [
            jax.tree.map(join, *[severities[column].for_risks(1) for column in columns])
            for columns in grouped.values()
        ]
        return cls.of(parts, list(grouped.values()))

    def groups(self, dim: int) -> Iterator[tuple[np.ndarray, Severity]]:
        """The positions of each family's risks, with its severity for them."""
        return zip(map(np.array, self.columns), self.parts, strict=True)

    def for_risks(self, dim: int) -> Self:
        """This severity, which must be for `dim` risks already."""
        if sum(map(len, self.columns)) != dim:
            raise DataError(f"The severities are not for {dim} risks. Give one a risk.")
        return self

    def by_risk(self, function: Callable[..., Result], *arrays: object) -> Result:
        """Map a function over the risks, a family at a time."""
        results = [
            part.by_risk(function, *of_columns(arrays, columns))
            for columns, part in zip(self.columns, self.parts, strict=True)
        ]
        return in_column_order(results, self.columns)

    def rescaled_anchors(self, factor: Array) -> Self:
        """Rescale each part's fixed amounts by its own risks' factors."""
        pairs = zip(self.columns, self.parts, strict=True)
        parts = [part.rescaled_anchors(factor[np.array(columns)]) for columns, part in pairs]
        return self.replace(parts=tuple(parts))

    def _on_last_axis(self, method: str, x: Numbers) -> Array:
        rows = jnp.moveaxis(jnp.asarray(x), -1, 0)
        return jnp.moveaxis(self.by_risk(lambda one, row: getattr(one, method)(row), rows), 0, -1)

    def log_density(self, x: Numbers) -> Array:
        return self._on_last_axis("log_density", x)

    def log_survival(self, x: Numbers) -> Array:
        return self._on_last_axis("log_survival", x)

    def inverse_survival(self, log_tail: Numbers) -> Array:
        return self._on_last_axis("inverse_survival", log_tail)

    def tail_index(self) -> Array:
        return self.by_risk(lambda one: jnp.asarray(one.tail_index()))
