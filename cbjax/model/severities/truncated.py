"""The law of the claims that pass a reporting floor."""

from collections.abc import Callable
from typing import Any

from cbjax.model.severities.base import Severity
from cbjax.numerics.pytree import Array


class Truncated(Severity):
    """`law`, given that a claim is at least `floor`. It serves for drawing only."""

    def __init__(self, law: Severity, floor: Array) -> None:
        self.law = law
        self.floor = floor

    def inverse_survival(self, log_tail: Array) -> Array:
        return self.law.inverse_survival(log_tail + self.law.log_recorded(self.floor))

    def by_risk(self, function: Callable[..., Any], *arrays: Any) -> Any:
        def one_risk(law: Severity, floor: Array, *rows: Any) -> Any:
            return function(Truncated(law, floor), *rows)

        return self.law.by_risk(one_risk, self.floor, *arrays)
