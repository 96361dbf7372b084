"""Copulas, evaluated on log tail probabilities: one file a family."""

from cbjax.model.copulas.base import Copula
from cbjax.model.copulas.clayton import ClaytonCopula
from cbjax.model.copulas.event import EventCopula
from cbjax.model.copulas.frank import FrankCopula
from cbjax.model.copulas.gaussian import GaussianCopula
from cbjax.model.copulas.gumbel import GumbelCopula
from cbjax.model.copulas.independence import IndependenceCopula
from cbjax.model.copulas.student_t import StudentTCopula
from cbjax.model.copulas.survival_clayton import SurvivalClaytonCopula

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
