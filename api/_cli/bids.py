"""Fit a BIDS data set and its fMRIPrep derivatives, by participant or as a group."""

import argparse
import functools
import json
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._analyses.group.settings import Group
from .._catalogue import MODELS
from .._fit import entry_for, fit
from .._job import Job
from ..results._summary import SUMMARY, read_summary
from ..study import InputError
from ..study._notes import Notes, listed
from ..study._options import Reading
from .options import add_inference_arguments, add_selection_arguments, named_values, settings_from
from .output import add_output_arguments, write_result
from .reading import add_reading_arguments, reading_options

if TYPE_CHECKING:
    from ..results import Result
    from ..study._bids.data_set import DataSet

_FITS_BETWEEN_CLEARING = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="the raw data set")
    parser.add_argument("out", type=Path, metavar="OUT_DIR", help="the derivatives to write")
    parser.add_argument(
        "level", choices=("participant", "group"), help="fit each one alone, or all in one model"
    )
    add = parser.add_argument_group("what to fit").add_argument
    add("--derivatives", type=Path, metavar="DIR", help="default: BIDS_DIR/derivatives/fmriprep")
    add("--task", metavar="T", help="needed if there are several")
    add("--space", metavar="S", help="such as T1w or MNI152NLin6Asym:res-2")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "L"}
    add("--participant-label", "--participant_label", help="default: all", **several)
    add("--exclude-label", help="participants to leave out", **several)
    add("--session-label", "--session_label", help="default: all, in one fit", **several)
    add("--run", dest="run_label", help="default: all", **several)
    add("--filter", action="append", default=[], metavar="ENTITY=VALUE", help="such as acq=mb4")
    add("--model", choices=MODELS, help="for participant (default: spike-slab)")
    add("--subject-clusters", type=int, metavar="K", help="for group (default: from the data)")
    add_output_arguments(parser, out=False)
    add_selection_arguments(parser)
    add_inference_arguments(parser)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Fit at the level asked for. The status is not 0 if any participant failed."""
    from .._bids import start_derivatives
    from ..study._bids.data_set import find_data_set

    keywords = _keywords(arguments)
    data_set = find_data_set(
        arguments.bids_dir,
        arguments.derivatives,
        participants=arguments.participant_label,
        excluded=arguments.exclude_label,
        task=arguments.task,
        space=arguments.space,
        filters=_filters(arguments),
    )
    start_derivatives(arguments.out.expanduser(), data_set)
    if data_set.absent:
        print(f"Passing over {listed(data_set.absent)}, with no such runs.", file=sys.stderr)
    if arguments.level == "participant":
        return _fit_each(arguments, data_set, keywords)
    _fit_and_save(arguments, data_set, None, keywords)
    return 0


def _keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """What every fit is given, checked once so that a mistake is not repeated for everyone."""
    is_group = arguments.level == "group"
    if is_group and arguments.model is not None:
        raise InputError("--model is for the participant level; the group has a model of its own.")
    if not is_group and arguments.subject_clusters is not None:
        raise InputError("--subject-clusters is for the group level. Leave it out.")
    settings = Group if is_group else MODELS[arguments.model or "spike-slab"].settings
    model, method = settings_from(arguments, settings)
    if not is_group:
        entry_for(model, method)
    Job(seed=arguments.seed, fdr=arguments.fdr)
    Reading.of(model.scaling, model.high_pass, reading_options(arguments))
    return {
        "model": model,
        "method": method,
        "contrasts": named_values(arguments.contrasts, "--contrast", "NAME=EXPRESSION"),
        "fdr": arguments.fdr,
        "seed": arguments.seed,
        **({"subject_clusters": arguments.subject_clusters} if is_group else {}),
        **reading_options(arguments),
    }


def _filters(arguments: argparse.Namespace) -> dict[str, list[str]]:
    filters = {"ses": arguments.session_label, "run": arguments.run_label}
    for key, value in named_values(arguments.filter, "--filter", "ENTITY=VALUE").items():
        if key in ("sub", "ses", "task", "run", "space", "res", "cohort"):
            raise InputError(
                f"--filter is not for {key}. Use --participant-label, --session-label, --task, "
                "--run or --space."
            )
        filters[key] = [value]
    return {
        key: [value.removeprefix(f"{key}-") for value in values]
        for key, values in filters.items()
        if values
    }


def _fit_each(arguments: argparse.Namespace, data_set: "DataSet", keywords: dict[str, Any]) -> int:
    """Fit everyone who can be fitted, then say who could not."""
    statuses = {}
    for number, participant in enumerate(data_set.images, 1):
        if not arguments.quiet:
            print(f"{participant} ({number} of {len(data_set.images)})", file=sys.stderr)
        try:
            _fit_and_save(arguments, data_set, participant, keywords)
        except InputError as error:
            print(f"boldjax: {participant}: {error}", file=sys.stderr)
            statuses[participant] = 2
        except Exception:
            print(f"boldjax: {participant}: {traceback.format_exc()}", file=sys.stderr)
            statuses[participant] = 1
        if number % _FITS_BETWEEN_CLEARING == 0 and "jax" in sys.modules:
            sys.modules["jax"].clear_caches()  # Each size of mask leaves compiled code behind.
    if statuses and len(data_set.images) > 1:
        print(
            f"boldjax: {len(statuses)} of {len(data_set.images)} participants failed: "
            f"{listed(statuses, most=100)}. Add --resume to fit only those not yet finished.",
            file=sys.stderr,
        )
    return min(statuses.values(), default=0)


def _fit_and_save(
    arguments: argparse.Namespace,
    data_set: "DataSet",
    participant: str | None,
    keywords: dict[str, Any],
) -> None:
    """Fit one participant, or with ``None`` the group."""
    from .._bids import entities_for, fingerprint, result_folder

    entities = entities_for(data_set, participant, _filters(arguments))
    folder = result_folder(
        arguments.out.expanduser(), participant, entities, keywords["model"].name
    )
    notes = Notes()
    runs = {
        name: data_set.runs(name, notes)
        for name in ([participant] if participant else data_set.images)
    }
    request = json.loads(json.dumps({**keywords, "runs": runs}, default=str))
    request["files"] = fingerprint(runs, keywords)
    if arguments.resume and _is_finished(folder, request, arguments.overwrite):
        if not arguments.quiet:
            print(f"Already finished: {folder}")
        return
    fitting = (
        _participant_fit(runs[participant], keywords) if participant else _group_fit(runs, keywords)
    )

    def compute(checkpoint: Path) -> "Result":
        result = fitting(progress=not arguments.quiet, checkpoint=checkpoint)
        result.entities = entities
        result.inputs = {**result.inputs, "bids": request}
        result.warnings = (*notes.messages(), *result.warnings)
        return result

    output = {key: getattr(arguments, key) for key in ("overwrite", "resume", "report", "quiet")}
    write_result(argparse.Namespace(out=folder, **output, **request), compute)


def _is_finished(folder: Path, request: dict[str, Any], may_replace: bool) -> bool:
    """Whether the folder already holds the result of this very request."""
    if not (folder / SUMMARY).exists():
        return False
    earlier = read_summary(folder).get("inputs", {}).get("bids", {})
    changed = [key for key in earlier | request if earlier.get(key) != request.get(key)]
    if changed and not may_replace:
        raise InputError(
            f"{folder} holds a result with other {listed(changed)}, so it cannot be resumed. "
            "Repeat that fit's command, or add --overwrite."
        )
    return not changed


def _participant_fit(
    runs: dict[str, list[Any]], keywords: dict[str, Any]
) -> Callable[..., "Result"]:
    masks = [mask for mask in runs["mask"] if mask is not None] or None
    given: dict[str, Any] = {**runs, "mask": masks, **keywords}
    return functools.partial(fit, **given)


def _group_fit(
    runs: dict[str, dict[str, list[Any]]], keywords: dict[str, Any]
) -> Callable[..., "Result"]:
    from .._analyses.group.fitting import fit_group

    rows = [
        {"subject": name, **dict(zip(own, cells, strict=True))}
        for name, own in runs.items()
        for cells in zip(*own.values(), strict=True)
    ]
    return functools.partial(fit_group, rows, **keywords)
