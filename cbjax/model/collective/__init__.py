"""The model of a ledger."""

from cbjax.margins.large.draws import CollectiveProcess
from cbjax.margins.large.margin import Collective

__all__ = ["Collective", "CollectiveProcess"]
