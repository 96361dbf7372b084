"""Whether listed claims cluster in their periods as the model says."""

import numpy as np
import pandas as pd

from cbjax.errors import Finding
from cbjax.margins.claims import ModelClaims
from cbjax.validation.check import Check, two_sided


def count_variances(claims: ModelClaims) -> np.ndarray | None:
    """The variance of a period's number of listed claims: by risk and summed, and of them all."""
    listed = [own.values for own in claims if own.lists]
    if not listed:
        return None
    counts = np.concatenate(listed)
    counts = np.nan_to_num(counts[:, ~np.isnan(counts).all(0)])
    return np.array([counts.var(1).sum(), counts.sum(0).var()]) if counts.size else np.zeros(2)


def clustering(seen: np.ndarray, simulated: np.ndarray) -> tuple[pd.DataFrame, Check]:
    """Test the data's `count_variances` against those of simulated ledgers (ledgers, 2)."""
    lower, upper = np.quantile(simulated, [0.05, 0.95], axis=0)
    table = pd.DataFrame(
        {"observed": seen, "expected": simulated.mean(0), "5%": lower, "95%": upper},
        pd.Index(["each risk apart", "all risks together"], name="variance"),
    )
    # A variance is close to lognormal. One of 0, without any claim, is held short of that.
    least = 1e-3 * seen[1]
    logs = np.log(simulated[:, 1] + least)
    z = (np.log(seen[1] + least) - logs.mean()) / max(logs.std(ddof=1), 1e-3)
    fault = "more, so it understates" if z > 0 else "less, so it overstates"
    message = (
        f"A period's number of large claims, over all the risks, has a variance of {seen[1]:.3g}, "
        f"where the model gives {simulated[:, 1].mean():.3g}. The claims cluster {fault} "
        "catastrophes and the layers on each period."
    )
    remedy = "Try copula='student_t', or a higher large_from." if z > 0 else ""
    return table, Check(float(two_sided(z)), Finding("clustering", message, remedy))
