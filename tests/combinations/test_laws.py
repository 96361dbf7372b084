"""The laws on a sample of the combinations. bench/laws.py runs the whole set."""

import itertools

import pytest
from combinations import OPTIONS, PLAIN, REFUSALS, Case, covering_set, pairs_of
from laws import LAWS

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
CASES = covering_set()


def fullest(**levels):
    """The case with these levels that has the most options on."""
    matching = [case for case in CASES if levels.items() <= case.levels.items()]
    return max(matching, key=lambda case: sum(map(case.has, OPTIONS)))


SAMPLE = [fullest(source="table", copula="event"), fullest(source="ledger", reports="late")]


@pytest.mark.parametrize("case", SAMPLE, ids=str)
def test_the_laws_hold(case):
    for law in LAWS:  # One test for them all, so that one worker compiles the case.
        law(case)


def test_every_two_options_meet_or_are_refused():
    met = set().union(*(pairs_of(case.levels) for case in CASES))
    refused = [levels for levels, _ in REFUSALS]
    # A table has no report dates, and either kind of ledger refuses them without dates.
    refused += [{"source": "table", "reports": "late"}, {"reports": "late", "calendar": "undated"}]
    for first, second in itertools.combinations(OPTIONS, 2):
        for values in itertools.product(OPTIONS[first], OPTIONS[second]):
            pair = tuple(zip((first, second), values, strict=True))
            assert pair in met or dict(pair) in refused


@pytest.mark.parametrize(("levels", "reason"), REFUSALS, ids=str)
def test_a_refusal_gives_its_reason(levels, reason):
    case = Case(PLAIN | levels)
    with pytest.raises(cb.DataError, match=reason):
        cb.fit(case.source, **case.options)
