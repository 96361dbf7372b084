"""The priors on the tails' shapes: the option `tail_prior`, and what a thin tail borrows."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cbjax.errors import Finding, listing
from cbjax.laws.severities import SHAPE_NAMES, Severity, Spliced
from cbjax.laws.severities.pareto_tail import ParetoTail, TailPrior
from cbjax.numerics.pytree import Array

PRIOR_CONFLICT = "against the prior"  # The kind of a finding
# With fewer claims in its tail, a risk's shape leans on the others', give or take _SHAPE_SPREAD.
ENOUGH_IN_TAIL = 30
_SHAPE_SPREAD = 0.15
# What a tail leans on when no risk has enough: moderately heavy, give or take _USUAL_SPREAD.
_USUAL_SHAPE = 0.25
_USUAL_SPREAD = 0.3
# Under the default rule a light tail's scale falls no further than this, so it has no end.
_LEAST_SCALE = 0.25
# The data pull hard if, alone, they give a shape that lies this many standard errors away.
_HARD_PULL = 1.5
_LEAST_TO_PULL = 10
_MOST_NAMED = 3


def tail_shapes(severity: Severity, dim: int) -> np.ndarray:
    """Each column's, or 0 where its law has none."""
    shapes = np.zeros(dim)
    for columns, law in severity.groups(dim):
        if name := SHAPE_NAMES.get(type(law)):
            shapes[columns] = getattr(law, name)
    return shapes


class Tails(NamedTuple):
    """What is settled of each column's tail before it is fitted."""

    families: Sequence[type[Severity]]
    thresholds: np.ndarray
    is_stated: np.ndarray  # Whether the user gave the threshold
    counts: Array  # The exact claims above it
    tail_prior: bool

    @property
    def take_a_prior(self) -> np.ndarray:
        """Which columns take a prior. Without `tail_prior`, the family "gpd" does not."""
        families = SHAPE_NAMES if self.tail_prior else (Spliced, ParetoTail)
        return np.array([family in families for family in self.families])

    @property
    def are_thin(self) -> np.ndarray:
        return self.take_a_prior & (self.counts < ENOUGH_IN_TAIL)

    def first_prior(self) -> TailPrior:
        """The prior before any tail has borrowed from the others."""
        zeros = np.zeros(len(self.families))
        # A prior that allows a light tail must not thereby put an end to the claims.
        goes_on = self.take_a_prior & (self.tail_prior | ~self.is_stated)
        return TailPrior(
            threshold=self.thresholds,
            least_scale=_LEAST_SCALE * goes_on,
            shape_mean=zeros + _USUAL_SHAPE,
            shape_precision=zeros if self.tail_prior else self.are_thin / _USUAL_SPREAD**2,
            beta=1.0 * (self.take_a_prior & self.tail_prior),
            tilt=zeros,
            fitted=zeros,
        )


def _borrowed(
    prior: TailPrior, shapes: np.ndarray, counts: np.ndarray, are_thin: np.ndarray
) -> TailPrior:
    """Give each thin tail the others' shape, weighted by their claims in the tail."""
    others_claims = counts.sum() - counts
    others_shapes = counts @ shapes - counts * shapes
    # A claim in a tail carries about a unit of information, and the usual shape counts as more.
    # Where the beta prior applies, it stands in for the usual shape.
    of_usual = (1 - prior.beta) / _USUAL_SPREAD**2
    information = np.maximum(others_claims + of_usual, 1e-12)
    mean = (others_shapes + of_usual * _USUAL_SHAPE) / information
    variance = _SHAPE_SPREAD**2 + 1 / information
    return prior._replace(shape_mean=mean, shape_precision=are_thin / variance)


def _thin_note(names: np.ndarray, tails: Tails, counts: np.ndarray) -> Finding:
    sources = ["the prior"] * tails.tail_prior
    sources += ["the other risks' shapes"] * ((counts > 0).sum() > 1).item()
    message = (
        f"{listing(names[tails.are_thin])} had fewer than {ENOUGH_IN_TAIL} claims in the tail, so "
        f"each borrows strength from {' and '.join(sources) or 'a usual shape'}."
    )
    return Finding("thin tail", message)


def _conflicts(
    names: np.ndarray, counts: np.ndarray, shapes: np.ndarray, unaided: np.ndarray
) -> Iterator[Finding]:
    """The note on tails whose own claims, which give the shapes `unaided`, pull hard."""
    errors = (1 + np.maximum(unaided, 0)) / np.sqrt(np.maximum(counts, 1))
    pulls = (unaided - shapes) / errors
    is_hard = (counts >= _LEAST_TO_PULL) & ((np.abs(pulls) > _HARD_PULL) | (unaided >= 1))
    hardest_first = [k for k in np.argsort(-np.abs(pulls), kind="stable") if is_hard[k]]
    if not hardest_first:
        return
    figures = [
        f"{names[k]!r} would have {unaided[k]:.2f} without it, and has {shapes[k]:.2f}"
        for k in hardest_first[:_MOST_NAMED]
    ]
    others = len(hardest_first) - _MOST_NAMED
    more = f", and likewise {others} more" if others > 0 else ""
    direction = "low" if (pulls[is_hard] > 0).any() else "high"
    yield Finding(
        PRIOR_CONFLICT,
        f"The data pull hard against the prior on the tail's shape: {'; '.join(figures)}{more}. "
        f"If the data are right, the capital figure is too {direction}.",
        "Compare it with that of a fit with tail_prior=False.",
    )


class FittedTails(NamedTuple):
    """The severities under their priors."""

    severity: Severity
    converged: np.ndarray
    prior: TailPrior
    prior_share: np.ndarray  # The priors' share of what is known of each shape
    notes: list[Finding]


def fit_tails(
    fit: Callable[[TailPrior | None], tuple[Severity, Array]],
    tails: Tails,
    names: np.ndarray,
) -> FittedTails:
    """`fit` gives every severity of one margin under a prior. Its tails borrow from each other."""
    dim = len(names)
    counts = np.where(tails.take_a_prior, tails.counts, 0.0)
    prior = tails.first_prior()
    severity, converged = fit(prior if tails.take_a_prior.any() else None)
    notes = []
    if tails.are_thin.any():
        prior = _borrowed(prior, tail_shapes(severity, dim), counts, tails.are_thin)
        severity, converged = fit(prior)
        notes.append(_thin_note(names, tails, counts))
    shapes = tail_shapes(severity, dim)
    if prior.beta.any():
        unaided, _ = fit(prior._replace(beta=np.zeros(dim), shape_precision=np.zeros(dim)))
        notes += _conflicts(names, counts, shapes, tail_shapes(unaided, dim))
    prior = prior._replace(fitted=shapes)
    of_data = counts / (1 + np.maximum(shapes, -0.5)) ** 2
    share = prior.precision / np.maximum(prior.precision + of_data, 1e-12)
    return FittedTails(severity, np.asarray(converged), prior, np.asarray(share), notes)
