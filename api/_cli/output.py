"""Where a command's result goes, and how an interrupted command is resumed."""

import argparse
import contextlib
import json
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._importing import needing_later
from .._resuming import refusing_bad_checkpoints
from ..results._folder import check_destination
from ..results._summary import REPORT
from ..study import InputError
from .anatomy import ANATOMY_FLAGS, add_anatomy_arguments, prepare_anatomy

if TYPE_CHECKING:
    from ..results import Result

_COMMAND = "command.json"
_PROGRESS = "progress.npz"
_FOR_SAVING = ("h5netcdf", "scipy.ndimage")
_FOR_THE_REPORT = ("matplotlib.figure", "matplotlib.backends.backend_svg", "jinja2")
_FREE_TO_CHANGE = {"out", "overwrite", "resume", "report", "quiet", "device", "run", *ANATOMY_FLAGS}


def add_output_arguments(parser: argparse.ArgumentParser, *, out: bool = True) -> None:
    """Add the flags that :func:`write_result` reads; ``out=False`` omits ``--out``."""
    group = parser.add_argument_group("output")
    if out:
        group.add_argument("--out", type=Path, required=True, metavar="DIR", help="result folder")
    group.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    group.add_argument("--resume", action="store_true", help="continue an interrupted fit")
    group.add_argument(
        "--no-report", action="store_false", dest="report", help="do not write report.html"
    )
    group.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    add_anatomy_arguments(parser)


def write_result(arguments: argparse.Namespace, compute: Callable[[Path], "Result"]) -> "Result":
    """Check the folder, call ``compute(checkpoint)``, save, and print the warnings and the path.

    The checkpoint is a file in a folder of its own, which is removed once the result is saved.
    """
    folder = Path(arguments.out).expanduser()
    check_destination(folder, arguments.overwrite)
    add_anatomy = prepare_anatomy(arguments)
    with _checkpointing(_checkpoint_folder(folder), arguments) as checkpoint:
        libraries = _FOR_SAVING + (_FOR_THE_REPORT if arguments.report else ())
        with refusing_bad_checkpoints(), needing_later(*libraries):
            result = compute(checkpoint)
        add_anatomy(result)
        for warning in result.warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        result.save(folder, overwrite=arguments.overwrite, report=arguments.report)
    if not arguments.quiet:
        print(f"Report: {folder / REPORT}" if arguments.report else f"Result: {folder}")
    return result


def _checkpoint_folder(folder: Path) -> Path:
    """Beside the result, unless only the result's own folder lasts, as in a container."""
    folder = folder.resolve()
    inside = folder / ".checkpoint"
    is_mount = os.path.ismount(folder)  # Path.is_mount raises on Windows before Python 3.12.
    is_confined = folder.exists() and (is_mount or not os.access(folder.parent, os.W_OK))
    if is_confined or inside.exists():
        return inside
    return folder.with_name(f"{folder.name}.checkpoint")


@contextlib.contextmanager
def _checkpointing(home: Path, arguments: argparse.Namespace) -> Iterator[Path]:
    command = _describe(arguments)
    if _holds_progress(home):
        _require_resumable(home, command, arguments.resume)
    elif arguments.resume and not arguments.quiet:
        print("There is no checkpoint to resume, so the fit starts afresh.", file=sys.stderr)
    created = [path for path in (home, *home.parents) if not path.exists()]
    try:
        if not _holds_progress(home):
            _start(home, command)
        yield home / _PROGRESS
    except BaseException as error:
        if not _holds_progress(home):
            shutil.rmtree(home, ignore_errors=True)
            with contextlib.suppress(OSError):
                for parent in created[1:]:
                    parent.rmdir()
        elif str(home) not in str(error):
            print(f"The fit's progress is kept in {home}; --resume continues it.", file=sys.stderr)
        raise
    shutil.rmtree(home, ignore_errors=True)


def _start(home: Path, command: dict[str, Any]) -> None:
    try:
        home.mkdir(parents=True, exist_ok=True)
        (home / _COMMAND).write_text(json.dumps(command, indent=2), encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"Cannot write {home}: {error.strerror}. Make room, or choose another --out."
        ) from error


def _holds_progress(home: Path) -> bool:
    if not home.is_dir():
        return home.exists()
    return any(path.name != _COMMAND and path.suffix != ".partial" for path in home.iterdir())


def _require_resumable(home: Path, command: dict[str, Any], resume: bool) -> None:
    try:
        earlier = dict(json.loads((home / _COMMAND).read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"{home} is where this fit keeps its checkpoint, but it holds something else, or is "
            "damaged. Move it away, or choose another --out."
        ) from error
    if not resume:
        raise InputError(
            f"An interrupted fit left a checkpoint in {home}. Add --resume to continue it, or "
            "delete that folder to start afresh."
        )
    if changed := [key for key in earlier | command if earlier.get(key) != command.get(key)]:
        changes = "; ".join(
            f"{key} was {earlier.get(key)}, not {command.get(key)}" for key in changed
        )
        raise InputError(
            f"The checkpoint in {home} belongs to a fit with other inputs or settings: {changes}. "
            "Repeat that fit's command, or delete that folder to start afresh."
        )


def _describe(arguments: argparse.Namespace) -> dict[str, Any]:
    """What decides the result. The runner itself checks what the files hold."""
    from ..results._versions import installed_versions

    def plain(value: object) -> object:
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, Path) or (isinstance(value, str) and os.path.isfile(value)):  # noqa: PTH113
            return os.path.realpath(value)
        return value if isinstance(value, str | int | None) else str(value)

    decisive = {key: value for key, value in vars(arguments).items() if key not in _FREE_TO_CHANGE}
    return {
        **{key: plain(value) for key, value in decisive.items()},
        "the version of boldjax": installed_versions()["boldjax"],
    }
