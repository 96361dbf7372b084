"""The law of the claims that pass a reporting floor."""

from collections.abc import Callable, Iterator

import numpy as np

from cbjax.laws.severities.base import Result, Severity
from cbjax.numerics.pytree import Array, Numbers, as_floats


class Truncated(Severity):
    """`law`, given that a claim is at least `floor`. It serves for drawing only."""

    def __init__(self, law: Severity, floor: Array) -> None:
        self.law = law
        self.floor = floor

    def inverse_survival(self, log_tail: Numbers) -> Array:
        """The law's quantile at the tail probability times the chance of passing the floor."""
        return self.law.inverse_survival(as_floats(log_tail) + self.law.log_recorded(self.floor))

    def groups(self, dim: int) -> Iterator[tuple[np.ndarray, Severity]]:
        """The law's families, each with its own risks' floors."""
        for columns, part in self.law.groups(dim):
            yield columns, Truncated(part, self.floor[columns])

    def by_risk(self, function: Callable[..., Result], *arrays: object) -> Result:
        """Map a function over the risks, each with its own floor."""

        def one_risk(law: Severity, floor: Array, *rows: object) -> Result:
            return function(Truncated(law, floor), *rows)

        return self.law.by_risk(one_risk, self.floor, *arrays)
