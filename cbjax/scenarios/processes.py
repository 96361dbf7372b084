"""What draws the future rows under each set of parameters."""

import jax
import numpy as np

from cbjax.errors import Finding
from cbjax.hints import Precision
from cbjax.model.base import ClaimsModel
from cbjax.model.planting import can_plant, planted, planted_shares, with_normal_latents
from cbjax.model.process import PooledProcess, Process
from cbjax.scenarios.future import Future
from cbjax.scenarios.parameter_sets import ParameterSets

_MOST_BYTES_KEPT = 2**28
_MOST_PLANTED_CELLS = 2**22  # A horizon with a planted claim is held in memory all at once.


def importance_obstacle(future: Future) -> Finding | None:
    """Why no claim can be planted in these rows, if none can."""
    model = future.estimate.model
    if future.estimate.encoder.unit == "event":
        reason = "The Lévy model draws events, and has no fixed periods to plant one in."
    elif not can_plant(model.copula):
        reason = (
            "The other claims must be drawn given that one, which is quick only under the "
            "Gaussian, Student-t and independence copulas."
        )
    elif len(future) * model.dim > _MOST_PLANTED_CELLS:
        reason = f"That holds a whole horizon in memory, and {future.span} are too many."
    else:
        return None
    message = f"Importance sampling plants a very large claim in half the scenarios. {reason}"
    return Finding("options", message, "Use importance=False, with more scenarios.")


class Processes:
    """Each model's process for some future rows.

    With `above`, an amount for each risk, claims up to that may be left out. They take the shapes
    of any process that they are to be `like`, and so share its compiled code. Those of a run that
    `has_draws` of the parameters keep their periods, so that the sets can share scenarios.
    """

    def __init__(
        self,
        future: Future,
        sets: ParameterSets,
        dtype: Precision,
        above: np.ndarray | None = None,
        importance: bool = False,
        like: Process | None = None,
        has_draws: bool = False,
    ) -> None:
        self.has_draws = has_draws or sets.draws is not None
        self.future = future
        self.sets = sets
        self.dtype = np.dtype(dtype)
        self.above = above
        self.planted_shares = None
        if importance:
            fitted = future.estimate.bare_model.ahead(future.conditions)
            self.planted_shares = planted_shares(fitted, future.conditions, len(future))
        self.first = future.prepared[0] if future.prepared else self._built(sets.models[0])
        if like is None and sets.draws is not None and not future.prepared:
            # The shapes are then known before the sets are.
            like = self._built(future.estimate.bare_model)
        self.first = self.first if like is None else self.first.shaped_like(like)
        size = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(self.first))
        self._kept = {0: self.first}
        self._most_kept = _MOST_BYTES_KEPT // size

    def _built(self, model: ClaimsModel) -> Process:
        future = self.future
        shares = self.planted_shares
        may_pool = not future.levels and not self.has_draws and shares is None
        if self.above is not None and may_pool:
            ahead = model.ahead(future.conditions)
            pooled = PooledProcess.of(ahead, future.conditions, len(future), self.above, self.dtype)
            if pooled is not None:
                return pooled
        model = model if shares is None else with_normal_latents(model)
        process = future.process_under(model, self.sets.followed, self.dtype)
        if self.above is not None:
            process = process.above(model.ahead(future.conditions), self.above)
        return process if shares is None else planted(process, model.copula, shares, len(future))

    def __getitem__(self, number: int) -> Process:
        """One model's process. Each has the first one's shapes, and so shares its compiled code."""
        if self.future.prepared:
            return self.future.prepared[number]
        process = self._kept.get(number)
        process = process or self._built(self.sets.models[number]).shaped_like(self.first)
        if number < self._most_kept:
            self._kept[number] = process
        return process
