"""Formulas: column names joined by ``+``, ``:`` and ``*``.

Formula libraries evaluate a term as Python. Here a term can only be the name of a column.
"""

import itertools
import re

from .._errors import InputError
from .._notes import quoted

Term = tuple[str, ...]
_MOST_FACTORS = 5
_REMEDY = (
    "Join columns of the participants table with +, : and *, as in 'group * age + sex'. Put a "
    "name that holds one of those signs between backticks."
)


def parse_formula(formula: str) -> list[Term]:
    """The terms, main effects first; each is the names that it multiplies. The mean is implied."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, not {formula!r}. {_REMEDY}")
    if formula.count("`") % 2:
        raise InputError(f"The formula {quoted(formula)} never closes a backtick. {_REMEDY}")
    terms: list[Term] = []
    for summand in _split(formula.strip().removeprefix("~"), "+"):
        if summand == "1":
            continue
        factors = [
            [_name(name, formula) for name in _split(factor, ":")]
            for factor in _split(summand, "*")
        ]
        if sum(map(len, factors)) > _MOST_FACTORS:
            raise InputError(
                f"The formula multiplies more than {_MOST_FACTORS} columns in "
                f"{quoted(summand)}. Use a simpler one."
            )
        for size in range(1, len(factors) + 1):
            terms += [
                tuple(itertools.chain(*some)) for some in itertools.combinations(factors, size)
            ]
    return distinct_terms(terms)


def distinct_terms(terms: list[Term]) -> list[Term]:
    """Each term once, as first spelt, in order of degree."""
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return sorted(found.values(), key=len)


def spell_formula(terms: list[Term]) -> str:
    """A formula that :func:`parse_formula` reads as these terms."""
    return " + ".join(
        ":".join(name if name.isidentifier() else f"`{name}`" for name in term) for term in terms
    )


def _split(text: str, sign: str) -> list[str]:
    outside_backticks = r"(?=[^`]*(?:`[^`]*`[^`]*)*$)"
    return [part.strip() for part in re.split(re.escape(sign) + outside_backticks, text)]


def _name(text: str, formula: str) -> str:
    if not text.strip("`"):
        raise InputError(f"The formula {quoted(formula)} lacks a name beside a sign. {_REMEDY}")
    return text.strip("`")
