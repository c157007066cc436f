"""What all settings classes share: presets, checks, and values typed on the command line."""

import dataclasses
import math
import numbers
import types
import typing
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from .study import InputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """A frozen group of settings whose values are checked against their annotations.

    Fields may be ``bool``, ``int``, ``float``, ``str`` or a ``Literal``, each optionally ``None``.
    """

    name: ClassVar[str]
    _presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {"default": {}}

    def __post_init__(self) -> None:
        for key, annotation in self._annotations().items():
            object.__setattr__(self, key, _conform(key, getattr(self, key), annotation))
        self._check()

    @classmethod
    def preset(cls, name: str, /, **changes: Any) -> Self:
        """Return the settings of a preset, ``"default"`` or ``"paper"``, with some changed."""
        if name not in cls._presets:
            raise InputError(
                f"{cls.name} has no preset {name!r}. Choose from: {', '.join(cls._presets)}."
            )
        for key in changes:
            cls._annotation(key)
        return cls(**{**cls._presets[name], **changes})

    @classmethod
    def _parse(cls, key: str, text: str) -> Any:
        """Turn the text of ``--set key=text`` into a value; checking is left to the constructor."""
        options = _options(cls._annotation(key))
        word = text.strip().lower()
        for option in options:
            if not isinstance(option, type) and word == str(option).lower():
                return option
        if bool in options and word in ("true", "false", "yes", "no", "1", "0"):
            return word in ("true", "yes", "1")
        for number in (int, float):
            if number in options:
                try:
                    return number(word)
                except ValueError:
                    pass
        return text

    @classmethod
    def _annotations(cls) -> dict[str, Any]:
        hints = typing.get_type_hints(cls)
        return {field.name: hints[field.name] for field in dataclasses.fields(cls)}

    @classmethod
    def _annotation(cls, key: str) -> Any:
        annotations = cls._annotations()
        if key not in annotations:
            raise InputError(
                f"{cls.name} has no setting {key!r}. Choose from: {', '.join(annotations)}."
            )
        return annotations[key]

    def _check(self) -> None:
        """Refuse values of the right type that make no sense; subclasses extend this."""

    def _require_above(self, bound: float, *keys: str, or_equal: bool = False) -> None:
        for key in keys:
            value = getattr(self, key)
            if isinstance(value, int | float) and (value < bound if or_equal else value <= bound):
                relation = "at least" if or_equal else "greater than"
                raise InputError(f"{key} must be {relation} {bound:g}, not {value:g}.")

    def _require_at_most(self, **limits: float) -> None:
        for key, most in limits.items():
            value = getattr(self, key)
            if isinstance(value, int | float) and value > most:
                raise InputError(f"{key} must be at most {most:g}, not {value:g}.")

    def _describe(self) -> dict[str, Any]:
        """The name and every value, as stored in ``summary.json``."""
        return {"name": self.name, **dataclasses.asdict(self)}


_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def _options(annotation: Any) -> list[Any]:
    """Flatten an annotation into the types and the literal values that it allows."""
    if annotation is types.NoneType:
        return [None]
    if typing.get_origin(annotation) is Literal:
        return list(typing.get_args(annotation))
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return [option for part in typing.get_args(annotation) for option in _options(part)]
    return [annotation]


def _conform(key: str, value: Any, annotation: Any) -> Any:
    """Return ``value`` as the plain Python type that the annotation asks for, or refuse it."""
    options = _options(annotation)
    if isinstance(value, bool):
        if bool in options:
            return value
    elif isinstance(value, numbers.Integral) and int in options:
        return int(value)
    elif isinstance(value, numbers.Real):
        if float in options and math.isfinite(value):
            return float(value)
    elif isinstance(value, str | None) and (value in options or type(value) in options):
        return value
    wanted = ", ".join(_TYPE_NAMES.get(option, str(option).lower()) for option in options)
    raise InputError(f"{key} cannot be {value!r}. It takes: {wanted}.")
