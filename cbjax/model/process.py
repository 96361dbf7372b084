"""Simulating rows in order: each under its own law, and going on from the ones before."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import DTypeLike

from cbjax.errors import DataError
from cbjax.laws.copulas import Copula, GaussianCopula, IndependenceCopula
from cbjax.laws.copulas.event import event_chance, in_rows, with_event_chance, without_events
from cbjax.laws.levels import LevelLaw
from cbjax.laws.sampling import Sampler, depth_sampler, make_sampler
from cbjax.laws.severities.mixed import of_columns
from cbjax.margins.claims import MarginClaims, ModelClaims, Room
from cbjax.margins.draws import Carry, CellLaws, Depths, Draws, RowBlock, Singles, at_cells
from cbjax.margins.effects import Conditions, stacked, take_rows
from cbjax.margins.parts import Parts
from cbjax.model.base import ClaimsModel
from cbjax.model.persistence import Path, State
from cbjax.model.series import IndependentRows, latent_series
from cbjax.numerics.pytree import Array, Pytree, in_precision, namespace, stored
from cbjax.runtime.compiling import padded

_MOST_CLAIMS_A_CELL = 1e7
_LEAST_CHANCE = 1e-12


class Periods(NamedTuple):
    """A block of rows, as far as it is drawn before any claims are listed."""

    rows: RowBlock
    totals: Array  # (risks, rows): the amounts that are not listed claim by claim
    depths: Sequence[Array] = ()  # Of each margin's cells
    latent: Array | None = None


class Process(Pytree):
    """Draws claims a block of rows at a time. In this one every row has the same law."""

    def __init__(self, sampler: Sampler, series: IndependentRows) -> None:
        self.sampler = sampler
        self.series = series

    @property
    def dim(self) -> int:
        """The number of the copula's columns."""
        return len(self.sampler.log_p)

    @property
    def dtype(self) -> np.dtype:
        return self.sampler.log_p.dtype

    @property
    def risks(self) -> int:
        """The number of risks whose claims a block gives."""
        return self.dim

    @property
    def unit(self) -> str:
        """What an occurrence is: a "period", or a "claim"."""
        return "period"

    @property
    def claims_a_row(self) -> float:
        """The mean number of claims that `fold` lists in a row."""
        return 0.0

    def cells(self, rows: int) -> float:
        """The memory that so many rows take to draw, in cells."""
        return rows * (self.dim + self.claims_a_row)

    def listed_in(self, horizon: int) -> tuple[float, int]:
        """The mean number of claims that a horizon lists, and the most rows that it usually has."""
        return horizon * self.claims_a_row, horizon

    def blocks_of(self, horizon: int) -> tuple[int, int]:
        """How many blocks a horizon takes, and the rows in each."""
        return self.series.blocks_of(horizon, self.dim)

    def for_blocks(self, rows: int) -> Self:
        """The process, readied for blocks of so many rows. What it draws is the same."""
        return self

    def shaped_like(self, other: Self) -> Self:
        """The process, in the shapes of another model's where it can be. It draws the same."""
        return self

    def in_history(self, key: Array) -> Self:
        """The process of one simulated history, whose levels are drawn if they drift."""
        return self

    def above(self, model: ClaimsModel, amounts: np.ndarray) -> Self:
        """The same scenarios of `model`, with only the listed claims above each amount."""
        return self

    def begin(self, key: Array) -> Path | None:
        """Where one simulated history starts."""
        return self.series.begin(key, self.sampler)

    def periods(self, path: Path | None, rows: RowBlock) -> tuple[Path | None, Periods]:
        """The path after a block of rows, and what their cells' uniforms decide."""
        sampler = self.sampler
        path, latent = self.series.draw(sampler.copula, sampler, path, rows.key, rows.numbers)
        return path, Periods(rows, stored(rows.only(sampler.claims(latent))))

    def fold(
        self, periods: Periods, step: Callable[[Carry, Singles], Carry], carry: Carry
    ) -> Carry:
        """Pass a block's listed claims through `step`, in order, with risks as columns."""
        return carry

    def block(self, path: Path | None, rows: RowBlock) -> tuple[Path | None, Array]:
        """The path after a block of rows, and their whole totals (risks, rows)."""
        path, periods = self.periods(path, rows)

        def add(totals: Array, claims: Singles) -> Array:
            return jnp.asarray(totals).at[claims.columns, claims.rows].add(claims.amounts)

        return path, self.fold(periods, add, periods.totals)

    def replica(self, key: Array, observed: Array, rooms: Sequence[Room]) -> ModelClaims:
        """Claims in the form that a fit takes, in the cells (risks, rows) that are `observed`."""
        _, totals = self.block(self.begin(key), RowBlock(key, np.arange(observed.shape[1])))
        return (MarginClaims(jnp.where(observed, totals, jnp.nan)),)


class VaryingProcess(Process):
    """The process of any margins, where each cell has a law of its own.

    `sampler` gives how far a cell's log tail lies below the log of its column's largest claim
    probability. What is left of that below the cell's own probability is its depth, which its
    margin's `draws` turn into claims. Where the levels drift, each history draws its own.

    In a process that `is_steady`, every cell of a column has that largest probability, and every
    claim is wanted.
    """

    static = ("parts", "is_steady", "spare_rows")
    spare_rows: int  # They are drawn after the horizon, and do not count.
    is_steady: bool
    parts: Parts
    copula: Copula
    draws: tuple[Draws, ...]
    levels: LevelLaw | None

    @property
    def risks(self) -> int:
        return self.parts.risks

    @property
    def unit(self) -> str:
        return self.parts.unit

    @property
    def claims_a_row(self) -> float:
        return sum(each.claims_a_row for each in self.draws)

    def blocks_of(self, horizon: int) -> tuple[int, int]:
        return super().blocks_of(horizon + self.spare_rows)

    def _with_draws(self, change: Callable[..., Draws], *by_margin: Sequence[Any]) -> Self:
        return self.replace(draws=tuple(map(change, self.draws, *by_margin)))

    def for_blocks(self, rows: int) -> Self:
        return self._with_draws(lambda each: each.for_blocks(rows))

    def shaped_like(self, other: Self) -> Self:
        if type(other) is not type(self) or other.parts != self.parts:
            return self
        fixed = None if other.levels is None else in_precision(LevelLaw.fixed(self.dim), self.dtype)
        alike = self._with_draws(lambda own, theirs: own.shaped_like(theirs), other.draws)
        is_steady = self.is_steady and other.is_steady
        return alike.replace(levels=self.levels or fixed, is_steady=is_steady)

    def for_rows(self, rows: np.ndarray, series: IndependentRows, levels: LevelLaw | None) -> Self:
        """The process of some of the rows alone. Every model's has the same shapes."""
        rows = padded(rows, len(rows) + self.spare_rows)
        own = self._with_draws(lambda each: each.for_rows(rows))
        series = self.series.followed_by(series, self.dim, len(rows))
        return own.replace(
            series=series, levels=levels or LevelLaw.fixed(self.dim), is_steady=False
        )

    def in_history(self, key: Array) -> Self:
        if self.levels is None:
            return self
        levels = self.levels

        def moved() -> list[CellLaws]:
            by_margin = zip(
                self.draws, *map(self.parts.split, levels.draw(key)[..., None]), strict=True
            )
            return [each.at_levels(frequency, size).laws for each, frequency, size in by_margin]

        laws = lax.cond(levels.weight.any(), moved, lambda: [each.laws for each in self.draws])
        return self._with_draws(lambda each, own: each.replace(laws=own), laws).replace(levels=None)

    def above(self, model: ClaimsModel, amounts: np.ndarray) -> Self:
        if self.levels is not None:  # Then any cell may reach any amount.
            amounts = np.zeros(len(amounts))
        by_margin = self.parts.split(amounts[self.parts.owners])
        fewer = self._with_draws(lambda each, *own: each.above(*own), model.margins, by_margin)
        return fewer.replace(is_steady=False)

    def log_chances(self, rows: RowBlock) -> Array:
        """The log-probability that each cell of a block has a claim."""
        return stacked([take_rows(each.laws.log_p, rows.numbers) for each in self.draws])

    def periods(self, path: Path | None, rows: RowBlock) -> tuple[Path | None, Periods]:
        log_p = self.log_chances(rows)
        copula = in_rows(self.copula, log_p)
        path, latent = self.series.draw(copula, self.sampler, path, rows.key, rows.numbers)
        below_largest = self.sampler.log_p[:, None] - _log_p_given_event(self.copula, log_p)
        depths = self.parts.split(self._deepest(latent) - below_largest.clip(0))
        totals = jnp.zeros((self.risks, len(rows.numbers)), self.dtype)
        for draws, depth, owners in zip(self.draws, depths, self.parts.risks_by_kind, strict=True):
            if (own := draws.totals(depth, rows)) is not None:
                is_whole = len(owners) == self.risks
                totals = totals + own if is_whole else totals.at[np.array(owners)].add(own)
        return path, Periods(rows, rows.only(totals), depths, latent)

    def _deepest(self, latent: Array) -> Array:
        """The depths of cells that have their column's largest claim probability."""
        depths = self.sampler.claims(latent)
        return depths if self.is_steady else stored(depths)

    def _depths(self, periods: Periods, margin: int) -> Depths:
        """One margin's. If it can, it finds the cells with a claim by their latent values alone."""
        sampler = self.sampler
        if not self.is_steady or periods.latent is None:
            return Depths.of(periods.depths[margin])
        own = self.parts.split(np.arange(self.dim))[margin]
        latent = self.parts.split(periods.latent)[margin]
        is_covered = self.draws[margin].laws.log_p > np.log(_LEAST_CHANCE)

        def at(columns: Array, rows: Array) -> Array:
            return sampler.claims_of(own[0] + columns, at_cells(latent, columns, rows))

        return Depths(lambda _: (latent > sampler.thresholds[own, None]) & is_covered, at)

    def fold(
        self, periods: Periods, step: Callable[[Carry, Singles], Carry], carry: Carry
    ) -> Carry:
        for margin, owners in enumerate(self.parts.risks_by_kind):
            depths = self._depths(periods, margin)
            carry = self.draws[margin].fold(depths, periods.rows, _by_risk(step, owners), carry)
        return carry

    def replica(self, key: Array, observed: Array, rooms: Sequence[Room]) -> ModelClaims:
        rows = RowBlock(key, np.arange(observed.shape[1]))
        _, periods = self.periods(self.begin(key), rows)
        masks = self.parts.split(of_columns(observed, self.parts.owners))
        by_margin = zip(self.draws, periods.depths, masks, rooms, strict=True)
        return tuple(
            draws.replica(depth, rows, mask, room) for draws, depth, mask, room in by_margin
        )


def _by_risk(
    step: Callable[[Carry, Singles], Carry], owners: tuple[int, ...]
) -> Callable[[Carry, Singles], Carry]:
    """`step`, for claims whose columns belong to these risks."""
    risks = jnp.asarray(owners, jnp.int32)
    return lambda carry, claims: step(carry, claims._replace(columns=risks[claims.columns]))


class PooledProcess(Process):
    """Draws only the claims of one risk above an amount, for a whole horizon at once."""

    static = ("owners",)
    pooled: Any  # From `Margin.pooled`
    owners: tuple[int, ...]

    @classmethod
    def of(
        cls,
        model: ClaimsModel,
        conditions: Conditions,
        rows: int,
        above: np.ndarray,
        dtype: np.dtype,
    ) -> "PooledProcess | None":
        """The process of the claims that may pass their risk's amount; None if days matter."""
        listing = [margin for margin in model.margins if margin.lists_claims]
        if len(listing) != 1 or model.persistence is not None:
            return None
        owners = listing[0].owners
        pooled = listing[0].pooled(conditions, rows, above[list(owners)], dtype)
        fields = {"series": IndependentRows(), "pooled": pooled, "owners": owners}
        return pooled and in_precision(
            cls.unchecked(sampler=pooled.excesses.quantiles, **fields), dtype
        )

    @property
    def unit(self) -> str:
        return "claim"

    def cells(self, rows: int) -> float:
        return self.pooled.piece / 2

    def listed_in(self, horizon: int) -> tuple[float, int]:
        return float(np.sum(1 - np.asarray(self.pooled.distribution)).clip(1)), 0

    def fold_horizon(
        self, key: Array, step: Callable[[Carry, Singles], Carry], carry: Carry
    ) -> Carry:
        """Pass the claims through `step`, as `fold` does."""
        return self.pooled.fold(key, _by_risk(step, self.owners), carry)


def _log_p_given_event(copula: Copula, log_p: Array) -> Array:
    event = event_chance(copula, log_p)
    xp = namespace(event)
    return log_p - xp.log(xp.maximum(event, jnp.finfo(log_p.dtype).tiny))[None]


def _check_range(laws: CellLaws, dtype: np.dtype) -> None:
    reach = np.abs(laws.log_scale).max()
    if reach > np.log(np.finfo(dtype).max) / 2:
        raise DataError(
            f"The size terms scale claims by up to e^{reach:.0f}, too much for {dtype}. "
            "Centre large covariates, as in I(Year - 2000), or use dtype='float64'."
        )
    if laws.counts.max() > _MOST_CLAIMS_A_CELL:
        raise DataError(
            f"A risk would have over {_MOST_CLAIMS_A_CELL:,.0f} large claims in one period. Check "
            "the exposure and the covariates of these rows, or raise large_from."
        )


def make_process(
    model: ClaimsModel,
    conditions: Conditions,
    state: State | None = None,
    tabulate: bool = True,
    dtype: DTypeLike = np.float64,
    levels: LevelLaw | None = None,
) -> Process:
    """The process of a model with concrete parameters, for the rows of `conditions`."""
    dtype = np.dtype(dtype)
    series = latent_series(model, conditions.steps, state)
    if conditions.are_neutral and model.effects is None and model.floor is None and not levels:
        sampler = make_sampler(model.frequency, model.severity, model.copula, tabulate, dtype)
        return in_precision(Process(sampler, series), dtype)

    draws = tuple(margin.draws(conditions, tabulate, dtype) for margin in model.margins)
    for each in draws:
        _check_range(each.laws, dtype)
    log_p = _log_p_given_event(model.copula, stacked([each.laws.log_p for each in draws]))
    largest = np.exp(np.asarray(log_p).max(1)).clip(_LEAST_CHANCE, 1)
    largest = np.ones(model.dim) if levels else largest
    has_slow_tails = not isinstance(
        without_events(model.copula), GaussianCopula | IndependenceCopula
    )
    in_events = with_event_chance(model.copula, np.ones(()))
    process = VaryingProcess.unchecked(
        sampler=depth_sampler(largest, in_events, tabulate and has_slow_tails, dtype),
        series=series,
        parts=model.parts,
        spare_rows=0,
        is_steady=not levels and log_p.shape[1] == 1,
        copula=model.copula,
        draws=draws,
        levels=levels,
    )
    return in_precision(process, dtype)
