"""Programmes on blocks of scenarios, against a loop over each year's claims."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cbjax as cb

INF = float("inf")
YEARS = 60


def claims():
    rng = np.random.default_rng(0)
    columns = {"Year": rng.integers(0, YEARS, 900), "Day": rng.integers(0, 12, 900)}
    table = pd.DataFrame(columns | {"Risk": rng.choice(list("ABC"), 900)})
    return table.assign(Loss=10 * rng.pareto(1.5, 900)).sort_values(["Year", "Day"], kind="stable")


def slowly(year, stages):
    """What the stages leave of each of one year's claims."""
    amounts = year["Loss"].to_numpy()
    for stage in stages:
        left = amounts.copy()
        for layer in stage:
            is_in = year["Risk"].isin(layer.risks or list("ABC")).to_numpy()
            groups = {"period": year["Day"], "horizon": year["Year"]}.get(layer.per, year.index)
            deductible = layer.aggregate_deductible
            cover = (
                INF if layer.reinstatements is None else (layer.reinstatements + 1) * layer.limit
            )
            for group in pd.unique(groups):
                own = is_in & np.asarray(groups == group)
                loss = min(max(amounts[own].sum() - layer.attachment, 0), layer.limit)
                retained = min(loss, deductible)
                paid = min(loss - retained, cover)
                deductible, cover = deductible - retained, cover - paid
                if paid:
                    left[own] -= layer.share * paid * amounts[own] / amounts[own].sum()
        amounts = left
    return amounts


PROGRAMMES = {
    "a tower": [[cb.Layer(5, 10, 2, aggregate_deductible=7), cb.Layer(15, INF, share=0.8)]],
    "by risk": [[cb.Layer(5, 20, 1, risks="A"), cb.Layer(30, 50, risks=["B", "C"])]],
    "inuring": [[cb.Layer(20, 30, 0)], [cb.Layer(8, 30, 1, share=0.5)]],
    "a quota first": [[cb.Layer(0, INF, share=0.4, risks="B")], [cb.Layer(9, 40, 1)]],
    "a quota on a part": [[cb.Layer(9, 40, 1)], [cb.Layer(0, INF, share=0.4, risks="B")]],
    "every basis": [
        [cb.Layer(30, 30, 1)],
        [cb.Layer(25, 40, 1, risks=["A", "B"], per="period")],
        [cb.Layer(150, 60, per="horizon")],
        [cb.Layer(0, INF, share=0.25)],
    ],
}


@pytest.mark.parametrize("name", PROGRAMMES)
def test_a_programme_leaves_what_a_loop_leaves(name):
    stages, table = PROGRAMMES[name], claims()
    years = cb.Scenarios(table, YEARS, risk="Risk", date="Day")
    per_claim = [[layer for layer in stage if layer.per is None] for stage in stages]
    by_year = [year for _, year in table.groupby("Year")]
    table["net"] = np.concatenate([slowly(year, stages) for year in by_year])
    net = table.pivot_table("net", "Year", "Risk", "sum", fill_value=0)

    risk = years.risk(0.75, net_of=stages)
    assert_allclose(risk.totals, net.sum(axis=1))
    assert_allclose(risk.largest, [slowly(year, per_claim).max() for year in by_year])
    assert_allclose(risk.allocation[0.75], net.loc[net.sum(axis=1).nlargest(15).index].mean())
    row = years.compare({"": stages}, loading=cb.Loading(), level=0.75).iloc[0]
    assert_allclose(row["recoveries"], (table["Loss"] - table["net"]).sum() / YEARS)
    assert_allclose(row["mean"], table["Loss"].sum() / YEARS)


def test_a_policys_terms_come_before_the_layers():
    table, layer = claims(), cb.Layer(5, 10, 2)
    paid = (table["Loss"] - 3 * (table["Risk"] == "A")).clip(0, 25)
    found = cb.Scenarios(table, YEARS, risk="Risk")
    expected = cb.Scenarios(table.assign(Loss=paid), YEARS, risk="Risk").risk(0.75, net_of=layer)
    found = found.risk(0.75, net_of=layer, deductible={"A": 3}, limit=25)
    for name in ("totals", "largest", "standalone"):
        assert_allclose(getattr(found, name), getattr(expected, name))
