"""Formulas against evaluations that share no code with them."""

import itertools
import operator

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cbjax as cb
from cbjax.claims.formulas import Design, parsed, term_label, variables

NUMERIC = ["x", "e", "sum insured", "a^b", "cost (EUR)", "class", "driver's age", "p.q", "2"]
LEVELS = {"z": "abc", "w": "de", "v": "fgh"}
_rng = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {name: _rng.uniform(1, 2, 400) for name in NUMERIC}
    | {name: _rng.choice(list(levels), 400) for name, levels in LEVELS.items()}
)
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
# How tightly each kind of expression binds, as in R.
SUM, PRODUCT, SIGN, POWER, ATOM = range(5)


def matrix_of(formula):
    return Design.learn([formula], ROWS).matrix(ROWS)


def random_expression(rng, depth):
    """Its text with only the brackets that it needs, its values, and how tightly it binds."""

    def operand(least):
        text, values, binding = random_expression(rng, depth - 1)
        return (text if binding >= least else f"({text})"), values

    kind = rng.choice(["arithmetic", "power", "sign", "function"]) if depth else "name"
    if kind == "name":
        name = str(rng.choice(NUMERIC))
        bare = name in ("x", "e", "p.q") and rng.random() < 0.5
        return name if bare else f"`{name}`", ROWS[name].to_numpy(), ATOM
    if kind == "sign":
        text, values = operand(SIGN)
        return f"-{text}", -values, SIGN
    if kind == "power":
        text, values = operand(ATOM)
        exponent, power = [("2", 2), ("4", 4), ("-1", -1), ("(1/3)", 1 / 3)][rng.integers(4)]
        return f"{text}{rng.choice(['^', '**', ' ^ '])}{exponent}", values**power, POWER
    if kind == "function":
        name = rng.choice(["log", "log1p", "exp", "sqrt", "abs"])
        text, values = operand(SUM)
        return f"{name}({text})", getattr(np, name)(values), ATOM
    symbol = rng.choice(list(ARITHMETIC))
    binding = SUM if symbol in "+-" else PRODUCT
    left, left_values = operand(binding)
    right, right_values = operand(binding + 1)
    return f"{left}{symbol}{right}", ARITHMETIC[symbol](left_values, right_values), binding


def test_random_expressions_agree_with_numpy():
    rng = np.random.default_rng(1)
    checked = 0
    for _ in range(400):
        with np.errstate(all="ignore"):
            text, values, _ = random_expression(rng, rng.integers(1, 5))
        if np.abs(values).max() < 1e100 and np.ptp(values) > 1e-6 * np.abs(values).max():
            formula = str(rng.choice(["I(%s)", "{%s}"])) % text
            assert_allclose(matrix_of(formula), [values], rtol=1e-12, err_msg=formula)
            assert parsed(term_label(parsed(formula)[0])) == parsed(formula)
            checked += 1
    assert checked > 200


def test_random_interactions_span_their_cells_with_full_rank():
    rng = np.random.default_rng(2)
    blocks = {name: pd.get_dummies(ROWS[name]).to_numpy(float).T for name in LEVELS}
    blocks |= {"x": [ROWS["x"]], "log(e)": [np.log(ROWS["e"])]}
    ones = np.ones(len(ROWS))
    for _ in range(100):
        terms = [
            rng.choice(list(blocks), rng.integers(1, 4), replace=False)
            for _ in range(rng.integers(1, 5))
        ]
        formula = " + ".join(":".join(term) for term in terms)
        cells = [
            np.prod(parts, axis=0)
            for term in terms
            for parts in itertools.product(*(blocks[name] for name in term))
        ]
        found = matrix_of(formula)
        groups = ([ones, *cells], [ones, *found], [ones, *cells, *found])
        ranks = [np.linalg.matrix_rank(np.array(group)) for group in groups]
        assert ranks == [len(found) + 1] * 3, formula


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("I(x^2) + I(e*(x^2))", ["I(x ^ 2)", "I(e * (x ^ 2))"]),
        ("I((x-49)^2)", ["I((x - 49) ** 2)"]),
        ("`sum insured`:w", ["sum insured:w[d]", "sum insured:w[e]"]),
        ("log( `sum insured` ) + exp(`x`)", ["log(`sum insured`)", "exp(`x`)"]),
        ("w/z", ["w[T.e]", "w[d]:z[T.b]", "w[d]:z[T.c]", "w[e]:z[T.b]", "w[e]:z[T.c]"]),
        ("z:w", ["z[a]:w[e]", "z[b]:w[d]", "z[b]:w[e]", "z[c]:w[d]", "z[c]:w[e]"]),
        ("(x + e)^4 - e", ["x", "x:e"]),
        ("x %in% e", ["e", "e:x"]),
    ],
)
def test_labels(formula, labels):
    assert list(Design.learn([formula], ROWS).columns) == labels
    terms = parsed(formula)
    assert parsed(" + ".join(map(term_label, terms))) == terms


def test_variables_are_only_the_columns():
    formula = "season(2) + bs(age, df=5):`sum insured` + np.log(a.b + 1e3) + trend + C(`2`) + age"
    assert variables(formula) == ["age", "sum insured", "a.b", "trend", "2"]
    assert variables("") == []


MANY = [f"x{k}" for k in range(60)]


@pytest.mark.parametrize(
    "formula",
    [
        "*".join(MANY[:24]),
        ":".join(f"(a{k} + b{k})" for k in range(24)),
        f"({'+'.join(MANY)})^3",
        f"((({'+'.join(MANY[:9])})^2)**2)^(2)",
        "(a + b)^30",
        "a^1000000000",
    ],
    ids=["product", "interaction", "cube", "nested", "high power", "huge power"],
)
def test_a_huge_expansion_is_refused(formula):
    with pytest.raises(cb.DataError, match=r"too large|from 1 to 30"):
        parsed(formula)


def test_a_long_sum_is_not_huge():
    assert len(parsed("+".join(f"x{k}" for k in range(600)))) == 600


def test_a_design_saved_without_its_brackets_is_refused():
    def saved(formula, label):
        return Design((formula,), {label: {"range": [-9.0, 9.0]}}, (label,), (label,), ())

    assert_allclose(saved("I(x^2)", "I(x ^ 2)").matrix(ROWS), [ROWS["x"] ** 2])
    with pytest.raises(cb.DataError, match=r"x - 1 \^ 2.*Fit the model again"):
        saved("I((x-1)^2)", "I(x - 1 ^ 2)").matrix(ROWS)
