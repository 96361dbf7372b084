"""The model of a ledger: large claims one at a time, and small ones as a period's total."""

from cbjax.model.collective.model import Collective
from cbjax.model.collective.process import CollectiveProcess

__all__ = ["Collective", "CollectiveProcess"]
