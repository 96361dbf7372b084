"""Amounts one at a time, each with its period and its risk."""

from typing import NamedTuple

import numpy as np


class SingleClaims(NamedTuple):
    """Arrays with an entry for each claim, in order of period."""

    rows: np.ndarray  # Its period's position in the table
    risks: np.ndarray  # Its risk's position
    amounts: np.ndarray
    limits: np.ndarray | None = None  # inf for none
    floors: np.ndarray | None = None  # 0 for none
    reported: np.ndarray | None = None  # In the ticks of `Reporting`
    next_floors: np.ndarray | None = None  # The floors before inflation moved them, if it has
    places: np.ndarray | None = None  # Its position among the claims of the user's ledger

    def where(self, kept: np.ndarray | slice) -> "SingleClaims":
        """The claims in a mask, or at some positions."""
        return SingleClaims(*(None if each is None else each[kept] for each in self))  # type: ignore[arg-type]

    @property
    def censored(self) -> np.ndarray:
        """Which claims are at their limits."""
        return self.amounts >= (np.inf if self.limits is None else self.limits)

    def by_risk(self, risks: int) -> list["SingleClaims"]:
        """Each of so many risks' own claims."""
        order = np.argsort(self.risks.astype(np.int16), kind="stable")  # A radix sort
        ends = np.bincount(self.risks, minlength=risks).cumsum()
        return [self.where(own) for own in np.split(order, ends[:-1])]
