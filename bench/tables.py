"""The real tables in $CBJAX_DATA, as the studies use them. Each comes with its window."""

import os
import warnings
from pathlib import Path

import pandas as pd

import cbjax as cb


def path(name):
    return Path(os.environ["CBJAX_DATA"]) / name


def _quietly(read, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.CbjaxWarning)
        return read(*args, **options)


def wide(name):
    return pd.read_csv(path(name), index_col=0, parse_dates=True)


def motor():
    columns = {"date": "OccurDate", "risk": "Guarantee", "amount": "Payment"}
    return _quietly(cb.read_claims, path("fremotor_claims_long.csv"), **columns)


def tornado():
    span = {"start": "2007", "end": "2022", "blanks": "zero"}
    columns = {"date": "date", "risk": "st", "amount": "loss"}
    return _quietly(cb.read_claims, path("tornado_losses_long.csv"), **columns, **span)


def five():
    storms, rain = tornado(), wide("colorado_precip_wide.csv")
    return {
        "Danish": (_quietly(cb.datasets.danish_fire, download=False), 30),
        "Motor": (motor(), 14),
        "Tornado": (storms[(storms > 0).sum().nlargest(10).index], 30),
        "Colorado": (rain[rain.count().nlargest(10).index].dropna(), 30),
        "Airports": (wide("tsa_paid_daily_100airports_wide.csv").iloc[:, :10], 30),
    }


def whole():
    return {
        "All 64 gauges": (wide("colorado_precip_wide.csv"), 30),
        "All 100 airports": (wide("tsa_paid_daily_100airports_wide.csv"), 30),
    }
