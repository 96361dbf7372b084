"""What a column's name suggests that it holds."""

import re

from cbjax.io.formats.headers import fold, squeeze, tidy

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


def words(name: object) -> str:
    """A name in lower case with one space between its words, so that ClaimID is "claim id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=ID)(?=[A-Za-z])|(?=#)", " ", tidy(name))
    return " ".join(re.findall(r"[^\W_]+°?|#", fold(spaced)))


def date_part(name: object) -> tuple[str, str] | None:
    """For a name such as loss_month: what comes before the part, and the part."""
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
