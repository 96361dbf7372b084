"""Which margin each of a model's columns has, and which risk it belongs to."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cbjax.margins.base import Margin
from cbjax.numerics.pytree import Array


class Parts(NamedTuple):
    """The copula's columns, one kind of margin after another.

    A table's risk is one part. A ledger's has up to two: its large claims, and its small ones.
    """

    kinds: tuple[type[Margin], ...]
    risks_by_kind: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, risks: Mapping[type[Margin], Sequence[int]]) -> "Parts":
        """The parts, from the risks that have each kind of margin."""
        present = {kind: tuple(map(int, own)) for kind, own in risks.items() if len(own)}
        return cls(tuple(present), tuple(present.values()))

    def groups(self) -> Iterator[tuple[type[Margin], tuple[int, ...], tuple[int, ...]]]:
        """Each kind, with its columns and their risks."""
        start = 0
        for kind, owners in zip(self.kinds, self.risks_by_kind, strict=True):
            yield kind, tuple(range(start, start + len(owners))), owners
            start += len(owners)

    @property
    def dim(self) -> int:
        return sum(map(len, self.risks_by_kind))

    @property
    def owners(self) -> np.ndarray:
        """Each column's risk."""
        return np.concatenate(self.risks_by_kind)

    @property
    def risks(self) -> int:
        return max(map(max, self.risks_by_kind)) + 1

    @property
    def unit(self) -> str:
        """What the data record: each "claim", "period" or "event"."""
        return self.kinds[0].unit

    @property
    def membership(self) -> np.ndarray:
        """Which risk each column belongs to, as a mask (risks, columns)."""
        return np.arange(self.risks)[:, None] == self.owners[None]

    def split(self, values: Array) -> list[Array]:
        """Each margin's share of an array whose first axis runs over the columns."""
        return [values[columns[0] : columns[-1] + 1] for _, columns, _ in self.groups()]

    def by_risk(self, values: np.ndarray) -> np.ndarray:
        """Sum values (columns, rows) over each risk's columns. They may be infinite or NaN."""
        sums = np.zeros((self.risks, values.shape[1]))
        for owners, own in zip(self.risks_by_kind, self.split(values), strict=True):
            sums[list(owners)] += own
        return sums

    def names(self, risks: Sequence[Hashable]) -> tuple[Hashable, ...]:
        """Each column has its risk's name, and a suffix if the risk has an earlier column."""
        names: list[Hashable] = []
        named: set[int] = set()
        for kind, _, owners in self.groups():
            names += [f"{risks[k]}{kind.suffix}" if k in named else risks[k] for k in owners]
            named.update(owners)
        return tuple(names)
