"""``summary.json``: the file that makes a folder a result, and says which files belong to it."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..study import InputError

FORMAT_VERSION = 2
SUMMARY = "summary.json"
REPORT = "report.html"


def read_summary(folder: Path) -> dict[str, Any]:
    """Read a result's summary; refuse any other folder, and formats from the future."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        cause = f"has no {SUMMARY}" if folder.is_dir() else "is not a folder"
        raise InputError(f"{folder} {cause}. Give the folder that a fit wrote.") from None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"Cannot read {path} ({error}). Restore it, or fit again.") from error
    versions = summary.get("versions") if isinstance(summary, dict) else None
    is_ours = isinstance(versions, dict) and "boldjax" in versions
    if not is_ours or not isinstance(summary.get("format_version"), int):
        raise InputError(f"{path} was not written by boldjax. Give the folder that a fit wrote.")
    if summary["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{folder} is in result format {summary['format_version']}, from a newer boldjax; "
            f"this version reads formats up to {FORMAT_VERSION}. Upgrade boldjax to open it."
        )
    return summary


def owned_files(summary: Mapping[str, Any]) -> set[str]:
    """The names of the files that boldjax wrote in a result's folder, and may replace."""
    listed = summary.get("files")
    return {SUMMARY, REPORT, *filter(is_file_name, listed if isinstance(listed, list) else ())}


def is_file_name(name: object) -> bool:
    """Whether a name read from a file can only mean an entry of that same folder."""
    return isinstance(name, str) and name not in ("", "..") and Path(name).name == name


def encode_summary(summary: Mapping[str, Any]) -> bytes:
    """Write strict JSON, which any language reads: what is not finite becomes null."""
    text = json.dumps(plain(summary), indent=2, ensure_ascii=False, allow_nan=False)
    return (text + "\n").encode(errors="backslashreplace")


def plain(value: Any) -> Any:
    """Turn arrays, paths and tuples, at any depth, into what JSON holds."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
