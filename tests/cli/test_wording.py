import re
from pathlib import Path

import pytest

import cbjax as cb
from cbjax.cli.wording import with_flags


@pytest.mark.parametrize(
    ("message", "wording"),
    [
        ("Override with absent='zero'.", "Override with --absent zero."),
        ("Give date='Loss date', or risk=False.", "Give --date 'Loss date', or --no-risk."),
        ("Use godambe(lags='auto'), or persistence=True.", "Use --lags auto, or --persistence."),
        ("Fit with large_from=1.5e+06 or less.", "Fit with --large-from 1.5e+06 or less."),
        ("Lower large_from, or set min_claims=3.", "Lower --large-from, or set --min-claims 3."),
        ("Cap it with risk(limit=...).", "Cap it with --limit."),
        ("Try severity='spliced' or cb.select.", "Try --severity spliced or --auto."),
        ("Say dayfirst=True or False.", "Say --dayfirst or --no-dayfirst."),
        ("Use blanks='zero' or 'missing'.", "Use --blanks zero or --blanks missing."),
        ("The layer's risk 'large_from=3' has no date.", None),
    ],
)
def test_options_become_flags_and_a_users_text_stays(message, wording):
    assert with_flags(message) == (wording or message)


def test_only_the_command_line_names_a_flag():
    package = Path(cb.__file__).parent
    for path in set(package.rglob("*.py")) - set((package / "cli").iterdir()):
        assert not re.findall(r"(?<!`cbjax )--[a-z]{2}", path.read_text()), path
