"""List the installed boldjax's public interface; at a release, save the output for the tests."""

import argparse
import dataclasses
import importlib
import inspect
import json
import pkgutil
import typing

import boldjax
from boldjax._cli.main import _build_parser


def public_modules(package=boldjax):
    yield package
    for found in pkgutil.iter_modules(getattr(package, "__path__", ())):
        if not found.name.startswith("_"):
            yield from public_modules(importlib.import_module(f"{package.__name__}.{found.name}"))


def parameters(value):
    """Such as ``["bold", "*", "seed="]``; ``None`` for what is not called or has no signature."""
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):
        return None
    words = []
    for one in signature.parameters.values():
        if one.kind == one.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            words.append(one.name + ("" if one.default is one.empty else "="))
        if one.kind == one.POSITIONAL_ONLY:
            words = [*(word for word in words if word != "/"), "/"]
    return words


def members(kind):
    """A class's public fields, keys, methods and properties, as far as boldjax defines them."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("boldjax")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def setting_choices(kind):
    """The presets of a settings class, and the words that its fields take."""

    def words(hint):
        if isinstance(hint, str):
            return [hint]
        return [word for part in typing.get_args(hint) for word in words(part)]

    hints = typing.get_type_hints(kind)
    fields = [field.name for field in dataclasses.fields(kind)]
    return [
        *(f"preset={name}" for name in getattr(kind, "_presets", ())),
        *(f"{name}={word}" for name in fields for word in words(hints[name])),
    ]


def commands():
    """Per command: its flags, each with its choices, how many values it takes, and if required."""
    top = _build_parser()
    (listed,) = (one for one in top._actions if isinstance(one, argparse._SubParsersAction))
    return {
        f"{name} {flag}": {
            "choices": list(action.choices or ()),
            "values": action.nargs,
            "required": action.required,
        }
        for name, parser in {"boldjax": top, **listed.choices}.items()
        for action in parser._actions
        if action is not listed
        for flag in action.option_strings or [action.dest]
    }


def interface():
    calls, classes, settings = {}, {}, {}
    for module in public_modules():
        for name in getattr(module, "__all__", ()):
            value, path = getattr(module, name), f"{module.__name__}:{name}"
            calls[path] = parameters(value)
            if inspect.isclass(value):
                classes[path] = members(value)
                for member in classes[path]:
                    if inspect.isroutine(method := getattr(value, member, None)):
                        calls[f"{path}.{member}"] = parameters(method)
                if hasattr(value, "_describe"):
                    settings[path] = setting_choices(value)
    return {"names": calls, "members": classes, "settings": settings, "flags": commands()}


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f' "{name}": {json.dumps(value)}' for name, value in rows.items())
        + "\n}"
        for part, rows in interface().items()
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
