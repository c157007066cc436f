"""The ``boldjax`` command: parse, hand over to one command's module, turn errors into messages."""

import argparse
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from ..study import InputError
from .backend import prepare_jax

_OBJECTS_BEFORE_COLLECTING, _OBJECTS_BETWEEN_COLLECTIONS = 800_000, 100_000
# Each module has a one-line docstring, ``add_arguments(parser)`` and ``run(arguments)``.
_COMMANDS = (
    "demo",
    "fit",
    "group",
    "population",
    "peaks",
    "interaction",
    "bids",
    "contrast",
    "report",
    "sham",
    "compare",
)


class _PrintVersion(argparse.Action):
    """Looks the version up only when asked, which keeps every other command's start quick."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"boldjax {version('boldjax')}")
        parser.exit()


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="boldjax", description="Bayesian analysis of task fMRI.")
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="print the version")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        module = importlib.import_module(f".{name}", __package__)
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    arguments = _build_parser().parse_args(argv)
    try:
        prepare_jax(vars(arguments).get("device"), bool(vars(arguments).get("coordinator")))
        return arguments.run(arguments) or 0
    except InputError as error:
        print(f"boldjax: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("boldjax: interrupted.", file=sys.stderr)
        return 130


def run_process() -> NoReturn:
    """Be the whole process: :func:`main`, without a second of needless garbage collection."""
    # By default an idle thread of BLAS spins for 2²⁸ cycles, on a core that other work needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    _collect_seldom()
    status = main()
    gc.freeze()
    sys.exit(status)


def _collect_seldom() -> None:
    """Importing JAX and pandas makes a great many objects that live to the end.

    The collector would go over them again and again. It starts only once a job has made more.
    """
    gc.set_threshold(_OBJECTS_BEFORE_COLLECTING)
    gc.callbacks.append(lambda *_: gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS))
