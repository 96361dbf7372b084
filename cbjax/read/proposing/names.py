"""What a column's name suggests that it holds."""

import re

from cbjax.read.cells.text import fold, squeeze, tidy
from cbjax.read.options import Options

_PARTS = {
    "year": "year|yr|yyyy|yy|jahr|année|annee|año|ano|anno|år",
    "month": "month|mon|mo|mm|monat|mois|mes|mese|måned",
    "day": "day|dy|dd|dayofmonth|tag|jour|día|dia|giorno|dag",
    "quarter": "quarter|qtr|quartal|trimestre",
    "week": "week|wk|woche|semaine",
}
_DATE = re.compile(r".*(dat[eoau]|fecha).*|day|week|month|quarter|year|period|time|timestamp")
_MONEY = "amount|amt|cost|value|reserves?|estimate|balance|total|betrag|montant|importe|importo"
# As in "Paid to date", "Reserve at valuation date", "Due date amount" and "Liquidated".
_DATE_IN_PASSING = re.compile(
    rf".*\b(to ?date|(at|as of|by|per|since|until|till|before|after) (\w+ )*date)\b.*|.*todate"
    rf"|.*({_MONEY})|(?!.*\b(dat[eoa]|datum|fecha)\b).*(dated|dation|mandate).*"
)
_AMOUNT = re.compile(
    r"(.* )?(claims?|total|net|gross)?"
    r"(amount|amt|payments?|paid|loss|incurred|cost|value|betrag|montant|importe|importo)( .*)?"
)
_MEASURE = re.compile(
    r"((total|gross|net|case|claims?) )*(paid|incurred|reserves?|outstanding|estimate|recovered)"
    r"( (amount|ytd|(to|at|as) .*))?"
)
_NUMBER = "id|no|nr|nbr|num|number|nummer|numero|número|ref|reference|key|#"
_NUMBERED = (
    "claim|policy|pol|contract|account|customer|client|member|insured|invoice|case|file|event"
    "|transaction|voucher|cheque|agent|broker|schaden|vertrag|police|sinistre"
)
_IDENTIFIER = re.compile(
    rf".+ ({_NUMBER})|(id|no|nr|n°|nº) .+|({_NUMBERED}|loss|payment)s?({_NUMBER})|id({_NUMBERED})"
    r"|.+nummer|.*\b(post ?code|postal code|zip ?code|phone|telephone|iban|vin)"
)
_PERHAPS_IDENTIFIER = re.compile(
    rf"(?:^| )id|(?<!pa)id$|#|(?:^| )(?:no|nr|num|n|row|key|ref|reference|x)$|number|index|code|"
    rf"policy|zip|^(?:year|yr|month|week|day|period|quarter|{_NUMBERED})$"
)
_CLAIM_NUMBER = re.compile(
    rf"(claim|loss|case|schaden|sinistre)s? ?({_NUMBER})|({_NUMBER}) ?(claim|sinistre)"
)
_RISK = re.compile(
    r"(.* )?(risk|line|lob|business|class|peril|cover|coverage|guarantee|segment|category|type"
    r"|branch|product|cause|sparte|branche|garantie|ramo)( ?(code|cd|id|no|nr|number|group))?"
)
_SUM = "(?:grand |sub[- ]?)?(?:total[est]?|totaal)|sum|summe|summa|gesamt\\w*|zwischensumme|i alt"
_MEAN = "average|avg|mean|median|mittelwert|durchschnitt|moyenne"
# Patterns of labels that may mark a sum of others, and of labels that are seldom anything else.
# Neither is ever enough to leave a claim out.
PERHAPS_SUMMARY = (
    rf"(?is)(?:.*[\W_])?(?:{_SUM}|{_MEAN})(?:[\W_].*)?|\W*(?:all|alle|tous|overall|combined)\b.*"
)
SUMMARY = rf"(?i)\W*(?:(?:{_SUM}|{_MEAN})(?: (?:of|for|per|all) .*)?|.* (?:sub-?)?total)\W*"


def words(name: object) -> str:
    """A name in lower case with one space between its words, so that ClaimID is "claim id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=ID)(?=[A-Za-z])|(?=#)", " ", tidy(name))
    return " ".join(re.findall(r"[^\W_]+°?|#", fold(spaced)))


def date_part(name: object) -> tuple[str, str] | None:
    """Split a name such as loss_month into what comes before the part of a date, and that part."""
    for part, spellings in _PARTS.items():
        if match := re.fullmatch(f"(.*?)(?:{spellings})", squeeze(name)):
            return match[1], part
    return None


def is_date_part(name: object) -> bool:
    """Whether the name is just "year", "month" or the like."""
    return any(re.fullmatch(spellings, squeeze(name)) for spellings in _PARTS.values())


def mentions_years(name: object) -> bool:
    return any(re.fullmatch(_PARTS["year"], word) for word in words(name).split())


def suggests_dates(name: object) -> bool:
    return bool(_DATE.fullmatch(fold(name))) and not _DATE_IN_PASSING.fullmatch(words(name))


def suggests_amounts(name: object) -> bool:
    return bool(_AMOUNT.fullmatch(words(name))) and not names_identifiers(name)


def names_a_measure(name: object) -> bool:
    """Whether it is one way to measure any claim, such as "Paid" or "Reserve", and so no risk."""
    return bool(_MEASURE.fullmatch(words(name)))


def suggests_risks(name: object) -> bool:
    return bool(_RISK.fullmatch(words(name)))


def names_identifiers(name: object) -> bool:
    """Whether the name leaves little doubt, as PolicyID and "Claim no" do."""
    return bool(_IDENTIFIER.fullmatch(words(name)))


def suggests_identifiers(name: object) -> bool:
    """Whether the name is that of identifiers, provided that the values look like them."""
    return bool(_PERHAPS_IDENTIFIER.search(words(name))) and not suggests_amounts(name)


def names_claim_numbers(name: object) -> bool:
    return bool(_CLAIM_NUMBER.fullmatch(words(name)))


def may_be_text(column: str, options: Options) -> bool:
    """Whether a column may hold dates or labels, which must never be read through a number."""
    dates = options.date if isinstance(options.date, list | tuple) else [options.date]
    named = [*dates, options.risk, options.claim, options.valued, options.reported]
    named += options.where or ()
    if squeeze(column) in [squeeze(name) for name in named if isinstance(name, str)]:
        return True
    return options.date is None and (suggests_dates(column) or is_date_part(column))


def names_loss_dates(name: object) -> bool:
    return bool(
        re.search(r"\b(loss|dol|accident|incident|occur|event|schaden|survenance)", words(name))
    )
