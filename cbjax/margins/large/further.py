"""From the depths of a block's cells to every large claim in them.

A claim's `beyond` is the mean number of claims above it in its period. The copula gives that of a
cell's largest claim. The others' are a Poisson process from there up to the period's mean count, at
a rate that is the negative binomial's gamma factor, given the largest.

Only the cells that have a claim are worked on, a piece at a time, and a cell takes as many places
as it has claims. Every draw is keyed by its cell and rank, so no result depends on the pieces.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.laws.severities import Gamma
from cbjax.laws.severities.mixed import quantiles_by_risk
from cbjax.margins.claims import MARKS
from cbjax.margins.draws import Carry, Depths, at_cells
from cbjax.margins.large.counts import MOST_LOG_MEAN, further_rate, further_variance, mean_at
from cbjax.numerics.interpolation import table_coefficients
from cbjax.numerics.logspace import vector_log
from cbjax.numerics.pytree import Array, namespace, stored
from cbjax.numerics.ragged import Marked, Runs
from cbjax.numerics.random import (
    gamma_table_tails,
    log_gamma_from_normal,
    normals_at,
    poisson_at,
    threefry_at,
    uniform_from,
)

_LEAST_VARIANCE = 1e-7
# Second counters of the random words. A Poisson draw takes those from 0 up.
_OF_THE_CELL = 2**30
_OF_THE_ROW = 2**30 + 1
_OF_THE_ORDER = 2**30 + 2
_OF_THE_FIRST_CLAIM = 2**30 + 3
_STREAM = 2**31 + 7


def _unit_gamma_tables(variance: Array) -> Array:
    """Tables that turn normal draws into log gamma draws with mean 1 and each variance."""
    xp = namespace(variance)
    variance = xp.maximum(variance, _LEAST_VARIANCE)
    log_tails = gamma_table_tails().astype(variance.dtype)
    law = Gamma.unchecked(shape=1 / variance, scale=variance)
    quantiles = quantiles_by_risk(law, np.tile(log_tails.ravel(), (len(variance), 1)))
    logs = xp.log(xp.maximum(quantiles, jnp.finfo(variance.dtype).tiny))
    by_point = logs.reshape(-1, *log_tails.shape).swapaxes(0, 1)
    return table_coefficients(by_point).reshape(-1, len(log_tails))


class Factors(NamedTuple):
    """The gamma factors on each column's further claims: its own, and any that they share."""

    dispersion: Array
    own: Array
    shared: Array
    has_shock: Array  # A value and no branch of Python, so that one program serves either way

    @classmethod
    def of(cls, dispersion: Array, shock: Array | None) -> "Factors":
        """Split the negative binomial's variance between the two factors, up to a shock of 1."""
        variance = further_variance(dispersion)
        if shock is None:
            own_tables = _unit_gamma_tables(variance)
            return cls(
                dispersion,
                own_tables,
                np.zeros(own_tables.shape, own_tables.dtype),
                np.asarray(False),
            )
        xp = namespace((dispersion, shock))
        own = variance * xp.maximum(1 - shock, 0.0) / (1 + shock * variance)
        own_tables, shared = xp.split(_unit_gamma_tables(xp.append(own, shock * variance)), 2)
        return cls(dispersion, own_tables, shared, np.asarray(True))

    def largest(self, columns: Array, log_tail: Array, mean: Array) -> Array:
        """The `beyond` of the largest claim, in cells with these log tails and mean counts."""
        return jnp.minimum(mean_at(log_tail, self.dispersion[columns]), mean)

    def rate(self, key: Array, columns: Array, rows: Array, beyond: Array) -> Array:
        """The rate of the further claims, in cells whose largest has this `beyond`."""

        def log_factor(table: Array, counter: Array, stream: int) -> Array:
            z = normals_at(key, counter, jnp.uint32(stream), beyond.dtype)
            return log_gamma_from_normal(table, z, columns)

        def with_shock(own: Array) -> Array:
            return own + log_factor(self.shared, rows, _OF_THE_ROW)

        log_rate = log_factor(self.own, rows * len(self.dispersion) + columns, _OF_THE_CELL)
        log_rate = lax.cond(self.has_shock, with_shock, lambda own: own, log_rate)
        return further_rate(beyond, self.dispersion[columns]) * jnp.exp(log_rate)


class Block(NamedTuple):
    """The columns of some rows. Arrays are (columns, rows), or have 1 for alike rows."""

    depths: Depths
    log_p: Array
    log_mean: Array
    key: Array

    @classmethod
    def of(cls, depths: Depths, log_p: Array, log_mean: Array, key: Array) -> "Block":
        """`key` is the one that drew the depths."""
        words = jnp.stack(threefry_at(key, jnp.uint32(1), jnp.uint32(_STREAM)))
        return cls(depths, log_p, log_mean, jax.random.wrap_key_data(words, impl="threefry2x32"))

    def mean(self, columns: Array, rows: Array) -> Array:
        return at_cells(jnp.exp(jnp.minimum(self.log_mean, MOST_LOG_MEAN)), columns, rows)

    def log_tail(self, columns: Array, rows: Array) -> Array:
        return at_cells(self.log_p, columns, rows) - self.depths.at(columns, rows)


class Drawn(NamedTuple):
    """Large claims in order of row, and then of column. Each array has an entry for each place."""

    is_claim: Array  # False in the spare places, which come last
    columns: Array
    rows: Array
    ranks: Array  # Within its cell, where the largest stands anywhere
    log_survival: Array
    arrival: Array  # How far below the largest it lies, in a Poisson process of rate 1
    mark: Array  # Which of the fitted floors and limits it has


class _Struck(NamedTuple):
    """Some cells that have a claim."""

    columns: Array
    rows: Array
    mean: Array
    beyond: Array
    rate: Array
    counts: Array  # 0 in the spare places
    rank_of_largest: Array


def _struck(factors: Factors, block: Block, cells: Array, is_real: Array) -> _Struck:
    rows, columns = lax.div(cells, jnp.int32(len(block.log_p))), cells % len(block.log_p)
    mean = block.mean(columns, rows)
    beyond = stored(factors.largest(columns, block.log_tail(columns, rows), mean))
    rate = stored(factors.rate(block.key, columns, rows, beyond))
    further = poisson_at(block.key, cells, jnp.where(is_real, rate * (mean - beyond), 0.0))
    word, _ = threefry_at(block.key, cells, jnp.uint32(_OF_THE_ORDER))
    rank = (uniform_from(word, mean.dtype) * (further + 1)).astype(jnp.int32)
    counts = jnp.where(is_real, further + 1, 0)
    return _Struck(columns, rows, mean, beyond, rate, counts, jnp.minimum(rank, further))


def _claims(struck: _Struck, runs: Runs, block: Block, places: Array) -> Drawn:
    owner, ranks = runs.at(places)
    own = jax.tree.map(lambda each: each[owner], struck)
    is_largest = ranks == own.rank_of_largest
    # A further claim keeps its draw wherever the largest stands.
    number = jnp.where(is_largest, 0, ranks + (ranks < own.rank_of_largest))
    cells = own.rows * len(block.log_p) + own.columns
    word, mark_word = threefry_at(block.key, cells, number + _OF_THE_FIRST_CLAIM)
    gap = jnp.where(is_largest, 0.0, uniform_from(word, own.mean.dtype) * (own.mean - own.beyond))
    is_claim = places < runs.total
    survival = stored(jnp.where(is_claim, (own.beyond + gap) / own.mean, 0.5))
    log_survival = stored(vector_log(jnp.maximum(survival, jnp.finfo(survival.dtype).tiny)))
    mark = (mark_word % MARKS).astype(jnp.int32)
    return Drawn(is_claim, own.columns, own.rows, ranks, log_survival, gap * own.rate, mark)


class Pieces(NamedTuple):
    """How many cells, and how many of their claims, are worked on at once."""

    cells: int
    claims: int


def fold_claims(
    factors: Factors,
    block: Block,
    wanted: Array,
    pieces: Pieces,
    step: Callable[[Carry, Drawn], Carry],
    carry: Carry,
) -> Carry:
    """Pass the claims of the cells in the mask `wanted` through `step`, a piece at a time."""
    marked = Marked.of(stored(wanted).T.ravel())

    def over(total: Array, size: int, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
        def piece(number: Array, carry: Carry) -> Carry:
            return body(number * size + jnp.arange(size, dtype=jnp.int32), carry)

        return lax.fori_loop(jnp.int32(0), -(-total // size), piece, carry)

    def of_cells(numbers: Array, carry: Carry) -> Carry:
        struck = _struck(factors, block, marked.positions(numbers), numbers < marked.total)
        runs = Runs.of(struck.counts)

        def of_claims(places: Array, carry: Carry) -> Carry:
            return step(carry, _claims(struck, runs, block, places))

        return over(runs.total, pieces.claims, of_claims, carry)

    return over(marked.total, pieces.cells, of_cells, carry)


def log_survivals_under(factors: Factors, block: Block, drawn: Drawn) -> Array:
    """The claims' log survivals as a smooth function of the parameters, with their draws fixed."""
    mean = block.mean(drawn.columns, drawn.rows)
    # Spare places are far out in the tail, where no dispersion can overflow their mean.
    log_tail = jnp.where(drawn.is_claim, block.log_tail(drawn.columns, drawn.rows), -30.0)
    beyond = mean_at(log_tail, factors.dispersion[drawn.columns])
    rate = factors.rate(block.key, drawn.columns, drawn.rows, beyond)
    return jnp.log((beyond + drawn.arrival / rate) / jnp.where(drawn.is_claim, mean, 1.0))
