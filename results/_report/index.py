"""The index page of a BIDS run, made from whatever is in the folder, so jobs can share it."""

import contextlib
import dataclasses
import json
import secrets
import urllib.parse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...study import InputError
from ...study._files import natural_key
from .._diagnostics import LEAST_EFFECTIVE_DRAWS, R_HAT_LIMIT
from .._summary import REPORT, SUMMARY, read_summary
from .templating import template

_INDEX = "index.html"
_FAILURES = "logs"
_MUCH_MOTION = 0.5  # mm of mean framewise displacement
_MUCH_CENSORING = 0.2


@dataclasses.dataclass(frozen=True)
class _Row:
    """One participant's fit. Each figure is its text, and whether it deserves a look."""

    participant: str
    link: str | None
    figures: dict[str, tuple[str, bool]]
    selected: Mapping[str, int]
    warnings: list[str]


def record_outcome(
    folder: Path, participant: str, entities: str, model: str, reason: str | None
) -> None:
    """Keep the reason why a fit failed for the index, or with ``None`` forget an earlier one."""
    path = folder / _FAILURES / f"{entities}_model-{model.replace('-', '')}_failure.json"
    # The reason has been printed, and a full disk must not stop the other participants' fits.
    with contextlib.suppress(OSError):
        if reason is None:
            path.unlink(missing_ok=True)
        else:
            path.parent.mkdir(exist_ok=True)
            _replace(path, json.dumps({"participant": participant, "reason": reason}))


def write_index(folder: Path) -> Path:
    """Write ``index.html``: per kind of fit a table of participants, and the failures."""
    tables: dict[str, list[_Row]] = {}
    failures = []
    for path in sorted((folder / _FAILURES).glob("*_failure.json"), key=natural_key):
        with contextlib.suppress(OSError, ValueError, LookupError):  # another job removed it
            record = json.loads(path.read_bytes())
            fit = path.name.removesuffix("_failure.json").partition("_")[2]
            failures.append((record["participant"], fit, record["reason"]))
    for path in sorted(folder.glob(f"sub-*/**/{SUMMARY}"), key=natural_key):
        place = path.parent.relative_to(folder)
        if any(part.startswith(".") for part in place.parts):  # a draft
            continue
        try:
            tables.setdefault(place.name, []).append(_row(folder, place))
        except InputError as error:
            failures.append((place.parts[0], place.name, str(error)))
    page = template(_INDEX).render(
        title="Participants",
        tables={fit: rows for fit, rows in tables.items() if rows},
        failures=failures,
    )
    try:
        _replace(folder / _INDEX, page)
    except OSError as error:
        raise InputError(f"Cannot write {folder / _INDEX}: {error.strerror}. Make room.") from error
    return folder / _INDEX


def _row(folder: Path, place: Path) -> _Row:
    summary = read_summary(folder / place)
    runs = summary.get("inputs", {}).get("runs", [])
    scans = sum(run["scans"] for run in runs if "scans" in run)
    censored = sum(len(run.get("censored_scans", ())) for run in runs)
    figures = {
        "Scans": (f"{scans:,}", False),
        "Censored": (f"{censored:,}", censored > _MUCH_CENSORING * scans),
        **_motion([run for run in runs if run.get("mean_displacement") is not None]),
        **_convergence(summary.get("diagnostics", {})),
    }
    has_report = (folder / place / REPORT).exists()
    link = urllib.parse.quote((place / (REPORT if has_report else SUMMARY)).as_posix())
    return _Row(place.parts[0], link, figures, summary.get("selected", {}), summary["warnings"])


def _motion(runs: list[dict[str, Any]]) -> dict[str, tuple[str, bool]]:
    mean = largest = ("–", False)
    if runs:
        total = sum(run["scans"] * run["mean_displacement"] for run in runs)
        average = total / sum(run["scans"] for run in runs)
        mean = (f"{average:.2f}", average > _MUCH_MOTION)
        largest = (f"{max(run['max_displacement'] for run in runs):.2f}", False)
    return {"Mean motion (mm)": mean, "Largest motion (mm)": largest}


def _convergence(diagnostics: Mapping[str, Any]) -> dict[str, tuple[str, bool]]:
    r_hat, size = diagnostics.get("max_r_hat"), diagnostics.get("min_ess_bulk")
    parts = [] if r_hat is None else [f"R-hat {r_hat:.3f}"]
    parts += [] if size is None else [f"ESS {int(size):,}"]
    is_poor = (r_hat or 0) >= R_HAT_LIMIT or (size is not None and size < LEAST_EFFECTIVE_DRAWS)
    if not parts and (converged := diagnostics.get("converged")) is not None:
        parts, is_poor = ["converged" if converged else "not converged"], not converged
    return {"Convergence": (", ".join(parts) or "–", is_poor)}


def _replace(path: Path, text: str) -> None:
    """Write a file so that nobody sees half of it."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(8)}")
    try:
        draft.write_text(text, encoding="utf-8", errors="xmlcharrefreplace")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
