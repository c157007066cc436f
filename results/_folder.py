"""Writing a folder whole or not at all, without touching files that are not ours.

Files are first written to a hidden draft folder and flushed to disk. For a new folder, one rename
of the draft publishes it. An existing folder stays where it is, since it may be a mount point or
someone's working directory, and may hold their files. There, one rename marks the draft as
committed, and its files then move into place, ``summary.json`` last. Should the process die
among those moves, whoever next opens the folder finishes them.
"""

import contextlib
import hashlib
import itertools
import json
import os
import secrets
import shutil
import signal
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..study import InputError
from ._summary import SUMMARY, is_file_name, owned_files, read_summary

_FLUSHES_AT_ONCE = 8  # each waits for the disk
_DRAFT = ".boldjax-draft-"
_COMMITTED = ".boldjax-committed"
_OBSOLETE = ".obsolete.json"


def check_destination(folder: Path, overwrite: bool) -> set[str]:
    """Refuse a folder that a result must not, or cannot, be written to.

    Returns:
        The names of the earlier result's files, if there is one.
    """
    with _explaining(folder):
        finish_commit(folder)
        nearest = next(
            path for path in (folder, *folder.absolute().parents) if os.path.lexists(path)
        )
        if not nearest.is_dir():
            raise InputError(f"{nearest} is not a folder. Choose another place for the result.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(
                f"You may not write in {nearest}. Choose another place for the result."
            )
        if not folder.exists() or all(path.name.startswith(".") for path in folder.iterdir()):
            return set()
    if not (folder / SUMMARY).exists():
        raise InputError(
            f"{folder} holds files that are not a boldjax result, so it is never overwritten. "
            "Choose a new or empty folder."
        )
    try:
        summary = read_summary(folder)
    except InputError as error:
        raise InputError(f"Will not overwrite {folder}; choose another folder. {error}") from error
    if not overwrite:
        raise InputError(
            f"{folder} already holds a result. Choose another folder, or replace it with "
            "--overwrite (in Python, overwrite=True)."
        )
    return owned_files(summary)


@contextlib.contextmanager
def drafting(folder: Path, *, overwrite: bool) -> Iterator[Path]:
    """Give an empty folder to write files in; on success they become the files of ``folder``.

    A draft with a summary replaces the earlier result. One without only updates its files.
    """
    check_destination(folder, overwrite)
    folder = folder.resolve()
    home, prefix = (folder, _DRAFT) if folder.exists() else _beside(folder)
    draft = home / f"{prefix}{secrets.token_hex(4)}"
    try:
        with _explaining(folder):
            draft.mkdir(parents=True)
            yield draft
            with ThreadPoolExecutor(_FLUSHES_AT_ONCE) as pool:
                list(pool.map(_flush, draft.iterdir()))
            _flush(draft)
            earlier = check_destination(folder, overwrite)  # another fit may have ended meanwhile
        with _signals_deferred():
            with _explaining(folder):
                _commit(draft, folder, earlier)
            finish_commit(folder)
            _remove_abandoned_drafts(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def finish_commit(folder: Path) -> None:
    """Move a committed draft's files into place. Each step can be repeated after a crash."""
    committed = folder / _COMMITTED
    if not os.path.isdir(committed) or committed.is_symlink():  # noqa: PTH112 (never raises)
        return
    try:
        with _locked(folder):
            if committed.exists():
                _move_in(committed, folder)
    except OSError as error:
        raise InputError(
            f"Cannot move the new result from {committed} into {folder}: {error}. Once that is "
            "put right, opening the result finishes the move."
        ) from error


def _move_in(committed: Path, folder: Path) -> None:
    if (committed / _OBSOLETE).exists():
        # Without its summary, the folder is never mistaken for a whole result.
        for name in (SUMMARY, *json.loads((committed / _OBSOLETE).read_bytes())):
            if is_file_name(name):
                (folder / name).unlink(missing_ok=True)
        (committed / _OBSOLETE).unlink()
    for path in sorted(committed.iterdir(), key=lambda path: path.name == SUMMARY):
        path.replace(folder / path.name)
    committed.rmdir()
    _flush(folder)


def _commit(draft: Path, folder: Path, earlier: set[str]) -> None:
    if not folder.exists():
        draft.rename(folder)
        _flush(folder.parent)
        return
    names = {path.name for path in draft.iterdir()}
    if SUMMARY in names:
        (draft / _OBSOLETE).write_text(json.dumps(sorted(earlier)), encoding="utf-8")
        _flush(draft / _OBSOLETE)
    for name in names - earlier:
        if os.path.lexists(folder / name):
            _set_aside(folder / name)
    draft.rename(folder / _COMMITTED)
    _flush(folder)


def _set_aside(path: Path) -> None:
    """Keep a user's file that has the name of one of ours."""
    candidates = (path.with_name(f"kept-{number}_{path.name}") for number in itertools.count(1))
    kept = path.rename(next(one for one in candidates if not os.path.lexists(one)))
    warnings.warn(f"{path} was not part of the result; it is now {kept.name}.", stacklevel=2)


def _beside(folder: Path) -> tuple[Path, str]:
    """A long name is cut, so a digest keeps it apart from its neighbours' drafts."""
    digest = hashlib.sha256(os.fsencode(folder.name)).hexdigest()[:12]
    return folder.parent, f".{folder.name[:48]}-{digest}{_DRAFT}"


def _remove_abandoned_drafts(folder: Path) -> None:
    for home, prefix in ((folder, _DRAFT), _beside(folder)):
        with contextlib.suppress(OSError):
            for path in [path for path in home.iterdir() if path.name.startswith(prefix)]:
                # Renamed first, so that a writer who is still alive fails instead of losing files.
                shutil.rmtree(path.rename(path.with_name(f"{path.name}-")))


def _flush(path: Path) -> None:
    if path.is_dir():
        # Windows and some network file systems cannot flush a folder.
        with contextlib.suppress(OSError):
            _sync(path, os.O_RDONLY)
    else:
        _sync(path, os.O_RDWR)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep a reader from finishing a commit that its writer is still at, where folders lock."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@contextlib.contextmanager
def _explaining(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {folder}: {error.strerror or error}. Nothing in it was changed. "
            "Make room, or choose another folder."
        ) from error


@contextlib.contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and a scheduler's request to stop, for the moment that a commit takes."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for arrived in received:
            signal.raise_signal(arrived)
