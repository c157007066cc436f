"""Every name, parameter, field, setting and flag of release 0.1.0 is still there."""

import enum
import inspect
import json
import sys
from pathlib import Path
from pkgutil import resolve_name

import pytest
from support import interface

RELEASED = json.loads(Path(__file__).with_name("interface-0.1.0.json").read_bytes())


def broken_call(words, function):
    """Why a call that suited the parameters ``words`` would now fail or mean something else."""
    if isinstance(function, enum.EnumType) and sys.version_info >= (3, 12):
        return None  # Python itself changed how an enum's signature reads
    unnamed = words[: words.index("/")] if "/" in words else []
    words = [word for word in words if word != "/"]
    by_position = [word.rstrip("=") for word in words[: [*words, "*"].index("*")]]
    every = [word.rstrip("=") for word in words[len(unnamed) :] if word != "*"]
    required = [name for name in every if name in words]
    signature = inspect.signature(function)
    try:
        signature.bind(*unnamed, **dict.fromkeys(every))
        signature.bind(*unnamed, **dict.fromkeys(required))
        given = list(signature.bind_partial(*by_position).arguments)
    except TypeError as error:
        return str(error)
    return None if given == by_position else f"the order is now {given}"


@pytest.mark.parametrize(
    ("function", "is_broken"),
    [
        (lambda a, b=0, d=0, *, c=0, e=0: 0, False),
        (lambda a, d=0, b=0, *, c=0: 0, True),
        (lambda a, b=0, *, c=0, e: 0, True),
        (lambda a, b, *, c=0: 0, True),
        (lambda a, *, b=0, c=0: 0, True),
        (lambda a, b=0: 0, True),
    ],
)
def test_the_check_tells_a_break_from_an_addition(function, is_broken):
    assert bool(broken_call(["a", "b=", "*", "c="], function)) == is_broken


def test_names_are_public_and_take_their_released_arguments():
    faults = {}
    for path, words in RELEASED["names"].items():
        module, name = path.split(":")
        if name.split(".")[0] not in resolve_name(module).__all__:
            faults[path] = "not exported"
        elif words is not None and (fault := broken_call(words, resolve_name(path))):
            faults[path] = fault
    assert not faults


@pytest.mark.parametrize(
    ("part", "now"), [("members", interface.members), ("settings", interface.setting_choices)]
)
def test_classes_keep_their_members_and_settings_their_choices(part, now):
    lost = {path: set(old) - set(now(resolve_name(path))) for path, old in RELEASED[part].items()}
    assert not {path: names for path, names in lost.items() if names}


def test_commands_keep_their_flags():
    flags = interface.commands()
    assert not RELEASED["flags"].keys() - flags.keys()
    for flag, old in RELEASED["flags"].items():
        new = flags[flag]
        assert not new["choices"] or set(old["choices"]) <= set(new["choices"]), flag
        assert new["values"] == old["values"] or (old["values"], new["values"]) == (None, "+"), flag
    commands = {flag.split()[0] for flag in RELEASED["flags"]}
    for flag, new in flags.items():
        if new["required"] and flag.split()[0] in commands:
            assert RELEASED["flags"].get(flag, {}).get("required"), flag
