"""Ledgers: real ones from $CBJAX_DATA, and simulated ones whose truth is known."""

import warnings

import numpy as np
import pandas as pd
from scipy import special
from tables import path

import cbjax as cb

# Each file, how it is read, and a working layer as (attachment, limit).
REAL = {
    "Danish": ("danish_fire.csv", {"columns": ["Building", "Contents", "Profits"]}, (10, 20)),
    "Motor": (
        "fremotor_claims_long.csv",
        {"date": "OccurDate", "risk": "Guarantee", "amount": "Payment"},
        (10_000, 40_000),
    ),
    "Tornado": (
        "tornado_losses_long.csv",
        {"date": "date", "risk": "st", "amount": "loss", "blanks": "zero"},
        (10e6, 40e6),
    ),
    "French fires": ("frefire_claims.csv", {"risk": "cover", "amount": "cost"}, (10_000, 20_000)),
    "Floods": ("nfip_claims.csv", {"risk": "cover", "amount": "paid"}, (40_000, 60_000)),
    "Phoenix": ("phoenix_claims.csv", {"risk": "category", "amount": "paid"}, (100_000, 400_000)),
    "Airport claims": (
        "tsa_claims_reported.csv",
        {"date": "incident", "risk": "site", "amount": "paid", "end": "2008-12-31"},
        (2_000, 8_000),
    ),
    "Catastrophes": ("auscat_events.csv", {"risk": False, "amount": "cost"}, (1_000, 2_000)),
}


def real(name, **options):
    """A real daily ledger, with at most the ten risks that have the most claims."""
    file, reading, _ = REAL[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.CbjaxWarning)
        ledger = cb.read_ledger(path(file), freq="D", **reading | options)
        claims = ledger.claims
        if claims["risk"].nunique() <= 10:
            return ledger
        busiest = claims["risk"][claims["amount"] > 0].value_counts().index[:10]
        return cb.read_ledger(path(file), freq="D", **reading | options, columns=list(busiest))


TRUTH = {
    "rate": np.array([0.25, 0.1]),
    "dispersion": np.array([0.6, 3.0]),
    "tail_shape": np.array([0.4, 0.15]),
    "tail_scale": np.array([5.0, 8.0]),
}
THRESHOLD = 10.0
# Of the large claims of A and B, and then of their small claims
CORR = np.array([[1, 0.5, 0.4, 0.1], [0.5, 1, 0.2, 0.3], [0.4, 0.2, 1, 0.3], [0.1, 0.3, 0.3, 1]])
PARTS = ["A", "B", "A (small)", "B (small)"]


def day_number(days):
    return np.datetime64("2010-01-01") + np.asarray(days).astype("timedelta64[D]")


def large_claims(rng, tails, rate, dispersion):
    """Each claim's row and survival, from the upper tail of each row's uniform."""
    beyond = ((1 - tails) ** -dispersion - 1) / dispersion
    rows = np.flatnonzero(beyond < rate)
    beyond, rate = beyond[rows], np.broadcast_to(rate, tails.shape)[rows]
    factor = rng.gamma(1 / dispersion + 1, 1 / (1 / dispersion + beyond))
    further = np.repeat(np.arange(len(rows)), rng.poisson(factor * (rate - beyond)))
    levels = np.append(beyond / rate, rng.uniform(beyond[further] / rate[further], 1))
    return np.append(rows, rows[further]), levels


def simulated_frame(seed, days=2000, exposure=1.0, log_size=0.0):
    """Claims of two risks under `TRUTH`. `exposure` and `log_size` may go by day."""
    rng = np.random.default_rng(seed)
    tails = special.ndtr(-rng.multivariate_normal(np.zeros(4), CORR, days, method="cholesky"))
    size = np.broadcast_to(np.exp(log_size), days)
    pieces = []
    for risk, (rate, dispersion, shape, scale) in enumerate(zip(*TRUTH.values(), strict=True)):
        rows, levels = large_claims(rng, tails[:, risk], rate * exposure, dispersion)
        amounts = THRESHOLD + size[rows] * scale * (levels**-shape - 1) / shape
        pieces.append(pd.DataFrame({"day": rows, "risk": PARTS[risk], "amount": amounts}))

        batches = np.broadcast_to(0.8 * exposure, days)
        chance = -np.expm1(-batches)
        rows = np.flatnonzero(tails[:, 2 + risk] < chance)
        totals = special.gammainccinv(2.0, tails[rows, 2 + risk] / chance[rows])
        totals *= (size * batches / chance)[rows]
        # Any split of a total will do, if every claim of it is small.
        counts = (totals // THRESHOLD + 1).astype(int)
        rows, amounts = np.repeat(rows, counts), np.repeat(totals / counts, counts)
        pieces.append(pd.DataFrame({"day": rows, "risk": PARTS[risk], "amount": amounts}))
    frame = pd.concat(pieces, ignore_index=True)
    return frame.assign(day=day_number(frame["day"]))


def as_ledger(frame, days=2000, **options):
    span = {"start": "2010-01-01", "end": str(day_number(days - 1))}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.CbjaxWarning)
        return cb.Ledger(frame, date="day", risk="risk", amount="amount", **span, **options)


def true_values():
    margins = {f"{k}[{risk}]": v[j] for k, v in TRUTH.items() for j, risk in enumerate("AB")}
    pairs = zip(*np.triu_indices(4, 1), strict=True)
    return pd.Series(margins | {f"rho[{PARTS[i]},{PARTS[j]}]": CORR[i, j] for i, j in pairs})


def wide_frame(claims, risks=100, days=4018):
    """So many lognormal claims, in risks of unlike size, on days that are busy for all or none."""
    rng = np.random.default_rng(0)
    sizes, busy = rng.lognormal(0, 1, risks), rng.gamma(5, 1, days)
    codes = rng.choice(risks, claims, p=sizes / sizes.sum())
    return pd.DataFrame(
        {
            "day": day_number(rng.choice(days, claims, p=busy / busy.sum())),
            "risk": pd.Categorical.from_codes(codes, [f"risk {k}" for k in range(risks)]),
            "amount": rng.lognormal(7, 1.5, claims),
        }
    )


AIRPORT_DATES = ("2006-06-30", "2006-12-31", "2007-06-30", "2007-12-31", "2008-06-30")


def known_on(day, file="tsa_claims_reported.csv", date="incident", reported="received", **options):
    """A real ledger as it stood on a day, and all its claims."""
    claims = pd.read_csv(path(file), parse_dates=[date, reported])
    reading = {"date": date, "amount": "paid", "reported": reported, "as_at": day} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.CbjaxWarning)
        return cb.Ledger(claims, bad_rows="drop", **reading), claims


def with_delays(frame, seed=0, small=20.0, large=60.0, days=2000):
    """The claims with geometric delays of these means, split into those in by the end and not."""
    means = np.where(frame["amount"] > THRESHOLD, large, small)
    delays = np.random.default_rng(seed).geometric(1 / (1 + means)) - 1
    frame = frame.assign(known=frame["day"] + pd.to_timedelta(delays, "D"))
    is_in = frame["known"] < day_number(days)
    return frame[is_in], frame[~is_in]
