"""Copulas, evaluated on log tail probabilities: one file a family."""

from cbjax.laws.copulas.base import Copula
from cbjax.laws.copulas.clayton import ClaytonCopula
from cbjax.laws.copulas.event import EventCopula
from cbjax.laws.copulas.frank import FrankCopula
from cbjax.laws.copulas.gaussian import GaussianCopula
from cbjax.laws.copulas.gumbel import GumbelCopula
from cbjax.laws.copulas.independence import IndependenceCopula
from cbjax.laws.copulas.student_t import StudentTCopula
from cbjax.laws.copulas.survival_clayton import SurvivalClaytonCopula

__all__ = [
    "ClaytonCopula",
    "Copula",
    "EventCopula",
    "FrankCopula",
    "GaussianCopula",
    "GumbelCopula",
    "IndependenceCopula",
    "StudentTCopula",
    "SurvivalClaytonCopula",
]
