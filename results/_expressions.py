"""Contrast expressions, parsed as linear combinations of conditions. Nothing is evaluated."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from ..study import InputError

_MOST_NESTING = 50
_OPERATORS = {"+": "+", "-": "-", "−": "-", "–": "-", "*": "*", "×": "*", "/": "/"}
_OPERATORS |= {"(": "(", ")": ")"}
_WORD_CHARACTER = r"[^\s`+\-−–*×/()]"
_QUOTED = re.compile(r"`((?:[^`]|``)*)`")
_PART = re.compile(r"(?:`(?:[^`]|``)*`|[^;])+")
_NUMBER = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?!{_WORD_CHARACTER})")
_WORD = re.compile(rf"{_WORD_CHARACTER}+(?:\s+{_WORD_CHARACTER}+)*")


class _Token(NamedTuple):
    kind: str  # an operator, "number", "condition" or "end"
    text: str


# A number, or one weight per condition.
_Value = float | np.ndarray
# An expression, weights by condition, or a list of either
Contrast = str | Mapping[str, float] | Sequence[str | Mapping[str, float]]


def parse_contrast(expression: str, conditions: Sequence[str]) -> np.ndarray:
    """Turn an expression such as ``"(face + body) / 2 - house"`` into one weight per condition.

    An expression holds conditions, numbers, ``+ - * /`` and brackets. A name that contains an
    operator, or that could be a number, goes between backticks; a backtick in it is doubled.

    Returns:
        (conditions,) float64 weights.

    Raises:
        InputError: The expression is not a non-zero linear combination of the conditions.
    """
    if not isinstance(expression, str):
        raise InputError(f"A contrast is text such as 'face - house', not {expression!r}.")
    with np.errstate(all="ignore"):
        return _Parser(expression, list(conditions)).weights()


def contrast_weights(expression: str, conditions: Sequence[str]) -> np.ndarray:
    """Like :func:`parse_contrast`, but (expressions, conditions) for several joined by ``;``."""
    parts = [part for part in _PART.findall(expression) if part.strip()]
    if ";" not in expression or not parts or _names_a_semicolon(expression, conditions):
        return parse_contrast(expression, conditions)
    rows = np.array([parse_contrast(part, conditions) for part in parts])
    return rows[0] if len(rows) == 1 else rows


def _names_a_semicolon(expression: str, conditions: Sequence[str]) -> bool:
    """Whether a semicolon outside backticks is part of a condition's name."""
    bare = _QUOTED.sub("", expression)
    return any(";" in name and name in bare for name in conditions)


def spelt_out(contrast: Contrast) -> str:
    """The text of a contrast, however it was given."""
    if isinstance(contrast, str):
        return contrast.strip()
    if isinstance(contrast, Mapping) and contrast:
        text = " ".join(_term(name, weight) for name, weight in contrast.items())
        return text.removeprefix("+ ")
    is_list = isinstance(contrast, list | tuple) and contrast
    if is_list and all(isinstance(part, str | Mapping) for part in contrast):
        return "; ".join(map(spelt_out, contrast))
    raise InputError(
        "A contrast is text such as 'face - house', weights by name such as "
        f"{{'face': 1, 'house': -1}}, or a list of those; not {contrast!r}."
    )


def _term(name: object, weight: object) -> str:
    if not isinstance(weight, numbers.Real) or not math.isfinite(weight):
        raise InputError(f"The weight of {name!r} must be a number, not {weight!r}.")
    size = abs(float(weight))
    factor = "" if size == 1 else f"{repr(size).removesuffix('.0')} * "
    return f"{'-' if weight < 0 else '+'} {factor}{quote(str(name))}"


def quote(condition: str) -> str:
    """Spell a condition's name so that an expression reads it as that name."""
    return condition if condition.isidentifier() else f"`{condition.replace('`', '``')}`"


class _Parser:
    """Recursive descent over sums, products and signed factors."""

    def __init__(self, expression: str, conditions: list[str]) -> None:
        self._expression = expression
        self._conditions = conditions
        self._tokens: list[_Token] = []  # those still to be read, last first

    def weights(self) -> np.ndarray:
        self._tokens = self._split()[::-1]
        weights = self._sum(0)
        self._expect("end")
        if not isinstance(weights, np.ndarray):
            self._refuse("it names no condition")
        if not np.isfinite(weights).all() or np.abs(weights).max() > 1e12:
            self._refuse("its weights are too large")
        if np.abs(weights).max() < 1e-12:
            self._refuse("its weights are all zero")
        return weights + 0.0

    def _split(self) -> list[_Token]:
        text, tokens = self._expression.strip(), []
        while text:
            token, length = self._first_token(text)
            tokens.append(token)
            text = text[length:].lstrip()
        return [*tokens, _Token("end", "")]

    def _first_token(self, text: str) -> tuple[_Token, int]:
        if quoted := _QUOTED.match(text):
            return _Token("condition", quoted[1].replace("``", "`")), quoted.end()
        self._refuse_ambiguous_name(text)
        if text[0] in _OPERATORS:
            return _Token(_OPERATORS[text[0]], text[0]), 1
        word, number = _WORD.match(text), _NUMBER.match(text)
        if word is None:
            self._refuse("a backtick is never closed")
        if number and (word[0] == number[0] or word[0] not in self._conditions):
            return _Token("number", number[0]), number.end()
        return _Token("condition", word[0]), word.end()

    def _refuse_ambiguous_name(self, text: str) -> None:
        """With conditions ``a``, ``b`` and ``a-b``, a bare ``a-b`` must not become a difference."""
        for name in self._conditions:
            has_operator = any(character in _OPERATORS for character in name[1:])
            is_whole = not re.match(_WORD_CHARACTER, text[len(name) :])
            if has_operator and text.startswith(name) and is_whole:
                self._refuse(f"the name {name!r} holds an operator, so write it as {quote(name)}")

    def _sum(self, depth: int) -> _Value:
        total = self._product(depth)
        while self._tokens[-1].kind in ("+", "-"):
            sign = 1 if self._tokens.pop().kind == "+" else -1
            term = self._product(depth)
            if isinstance(term, np.ndarray) != isinstance(total, np.ndarray):
                self._refuse("it adds a number to a condition")
            total = total + sign * term
        return total

    def _product(self, depth: int) -> _Value:
        product = self._factor(depth)
        while self._tokens[-1].kind in ("*", "/"):
            divides = self._tokens.pop().kind == "/"
            factor = self._factor(depth)
            if isinstance(factor, np.ndarray) and (divides or isinstance(product, np.ndarray)):
                self._refuse("conditions can be multiplied and divided only by numbers")
            if divides and factor == 0:
                self._refuse("it divides by zero")
            product = product / factor if divides else product * factor
        return product

    def _factor(self, depth: int) -> _Value:
        if depth > _MOST_NESTING:
            self._refuse(f"it nests more than {_MOST_NESTING} brackets or signs")
        token = self._tokens.pop()
        if token.kind in ("+", "-"):
            return self._factor(depth + 1) * (1 if token.kind == "+" else -1)
        if token.kind == "(":
            value = self._sum(depth + 1)
            self._expect(")")
            return value
        if token.kind == "number":
            return float(token.text)
        if token.kind != "condition":
            self._refuse(f"a condition is missing {_before(token)}")
        if token.text not in self._conditions:
            self._refuse(f"there is no condition {token.text!r}")
        return np.array([name == token.text for name in self._conditions], float)

    def _expect(self, kind: str) -> None:
        token = self._tokens.pop()
        if token.kind == kind:
            return
        if token.kind in ("end", ")"):
            self._refuse("its brackets do not match")
        self._refuse(f"+, -, * or / is missing {_before(token)}")

    def _refuse(self, cause: str) -> NoReturn:
        raise InputError(
            f"Cannot use the contrast {self._expression!r}: {cause}. Write a weighted sum such as "
            f"'a - (b + c) / 2' of these conditions, spelt as here: "
            f"{', '.join(map(quote, self._conditions))}."
        )


def _before(token: _Token) -> str:
    return "at the end" if token.kind == "end" else f"before {token.text!r}"
