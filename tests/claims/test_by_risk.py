from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import pair_claims

import cbjax as cb
from cbjax.claims.by_risk import amounts_by_risk, by_risk


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_a_mapping_may_be_partial_and_names_compare_as_text(form):
    assert by_risk("x", form({"1": 5.0}), [0, 1], 2.0) == (2.0, 5.0)
    assert amounts_by_risk("x", form({1: 5}), ["0", "1"]) == (None, 5.0)


@pytest.mark.parametrize("value", [-1, np.nan, np.inf, True, "three", [1, 2]])
def test_what_is_no_amount_is_refused(value):
    with pytest.raises(cb.DataError, match=r"x (for 'A' )?must be an amount"):
        amounts_by_risk("x", {"A": value}, ["A"])


@pytest.mark.parametrize(
    ("option", "value"),
    {"severity": "gamma", "tail_from": 2, "size": "trend", "exposure": 1, "floors": 0}.items(),
)
def test_every_option_refuses_an_unknown_risk_in_the_same_words(option, value):
    with pytest.raises(cb.DataError, match=f"{option} names 'C', but the risks are 'A', 'B'"):
        cb.fit(pair_claims(50), **{option: {"C": value}})


@pytest.mark.parametrize("form", [np.array, jnp.array, Decimal, str, np.float32])
def test_any_scalar_is_an_amount(form):
    assert (
        amounts_by_risk("x", form(3), ["A"]) == amounts_by_risk("x", {"A": form(3)}, ["A"]) == (3,)
    )


def test_a_risk_cannot_have_two_values():
    assert by_risk("x", pd.Series([2.0, 2.0], ["A", "A"]), ["A"]) == (2.0,)
    with pytest.raises(cb.DataError, match="two values for one risk"):
        by_risk("x", pd.Series([2.0, 3.0], ["A", "A"]), ["A"])
