"""Fit a BIDS data set and its fMRIPrep derivatives, by participant or as a group."""

import argparse
import functools
import json
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .._analyses.group.settings import Group
from .._catalogue import MODELS
from .._fit import entry_for, fit
from .._job import Job
from ..results._summary import SUMMARY, read_summary
from ..study import InputError
from ..study._notes import Notes, listed
from ..study._options import Reading
from .anatomy import ANATOMY_FLAGS, anatomy_from
from .backend import prepare_jax
from .options import add_inference_arguments, add_selection_arguments, named_values, settings_from
from .output import add_output_arguments, write_result
from .population import add_design_arguments
from .reading import add_reading_arguments, reading_options
from .side_by_side import ProcessDied, Task, run_side_by_side

if TYPE_CHECKING:
    from ..results import Result
    from ..study._bids.data_set import DataSet

_FITS_BETWEEN_CLEARING = 10


class _Failure(NamedTuple):
    """The exit status that a participant's failure calls for, and its cause."""

    status: int
    reason: str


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
    add("--space", metavar="S", help="such as T1w, MNI152NLin6Asym:res-2, fsLR or fsaverage5")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "L"}
    add("--participant-label", "--participant_label", help="default: all", **several)
    add("--exclude-label", help="participants to leave out", **several)
    add("--session-label", "--session_label", help="default: all, in one fit", **several)
    add("--run", dest="run_label", help="default: all", **several)
    add("--filter", action="append", default=[], metavar="ENTITY=VALUE", help="such as acq=mb4")
    add("--model", choices=MODELS, help="for participant (default: spike-slab)")
    add("--subject-clusters", type=int, metavar="K", help="for group (default: from the data)")
    parser.add_argument(
        "--nprocs",
        type=int,
        default=1,
        metavar="N",
        help="participants to fit at once, as far as memory allows (default: 1)",
    )
    add_design_arguments(parser)
    add_output_arguments(parser, out=False)
    add_selection_arguments(parser)
    add_inference_arguments(parser)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Fit at the level asked for. The status is not 0 if any participant failed."""
    from .._bids import start_derivatives
    from ..study._bids.data_set import find_data_set

    keywords = _keywords(arguments)
    anatomy_from(arguments)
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
    for key in ("subject_clusters", "participants", "formula"):
        if not is_group and getattr(arguments, key) is not None:
            raise InputError(f"--{key.replace('_', '-')} is for the group level. Leave it out.")
    if arguments.nprocs < 1:
        raise InputError(
            f"--nprocs takes a number of processes, 1 or more, not {arguments.nprocs}."
        )
    if is_group and arguments.nprocs > 1:
        raise InputError(
            "--nprocs is for the participant level; the group is one fit. Leave it out."
        )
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
        **_design(arguments),
        **reading_options(arguments),
    }


def _design(arguments: argparse.Namespace) -> dict[str, Any]:
    """The formula and its table, which by default is the data set's own."""
    table = arguments.participants
    if table is None and arguments.formula is not None:
        table = arguments.bids_dir.expanduser() / "participants.tsv"
        if not table.is_file():
            raise InputError(
                f"--formula needs {table}, which does not exist. Give a table with --participants."
            )
    given = {"participants": table and Path(table).expanduser(), "formula": arguments.formula}
    return {key: value for key, value in given.items() if value is not None}


def _filters(arguments: argparse.Namespace) -> dict[str, list[str]]:
    filters = {"ses": arguments.session_label, "run": arguments.run_label}
    for key, value in named_values(arguments.filter, "--filter", "ENTITY=VALUE").items():
        if key in ("sub", "ses", "task", "run", "space", "res", "den", "cohort"):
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
    from .._bids import entities_for
    from ..results._report.index import record_outcome, write_index

    out, model = arguments.out.expanduser(), keywords["model"].name
    is_parallel = min(arguments.nprocs, len(data_set.images)) > 1
    outcomes = (_fit_side_by_side if is_parallel else _fit_in_turn)(arguments, data_set, keywords)
    statuses = {}
    for participant, failure in outcomes:
        entities = entities_for(data_set, participant, _filters(arguments))
        record_outcome(out, participant, entities, model, failure.reason if failure else None)
        if failure is not None:
            print(f"boldjax: {participant}: {failure.reason}", file=sys.stderr)
            statuses[participant] = failure.status
    index = write_index(out)
    if not arguments.quiet:
        print(f"Index: {index}")
    if statuses and len(data_set.images) > 1:
        print(
            f"boldjax: {len(statuses)} of {len(data_set.images)} participants failed: "
            f"{listed(statuses, most=100)}. Add --resume to fit only those not yet finished.",
            file=sys.stderr,
        )
    return min(statuses.values(), default=0)


def _fit_in_turn(
    arguments: argparse.Namespace, data_set: "DataSet", keywords: dict[str, Any]
) -> Iterator[tuple[str, _Failure | None]]:
    for number, participant in enumerate(data_set.images, 1):
        yield participant, _try_fit(arguments, data_set, participant, keywords)
        if number % _FITS_BETWEEN_CLEARING == 0 and "jax" in sys.modules:
            sys.modules["jax"].clear_caches()  # Each size of mask leaves compiled code behind.


def _fit_side_by_side(
    arguments: argparse.Namespace, data_set: "DataSet", keywords: dict[str, Any]
) -> Iterator[tuple[str, _Failure | None]]:
    from .._bids import expected_memory
    from ..study._limits import available_memory

    tasks = {
        name: Task(
            functools.partial(_fit_in_new_process, arguments, data_set, name, keywords),
            expected_memory(data_set, name, keywords.get("mask")),
        )
        for name in data_set.images
    }
    if not arguments.quiet:
        print(
            f"Fitting {len(tasks)} participants, up to {arguments.nprocs} at once.", file=sys.stderr
        )
    for name, outcome in run_side_by_side(tasks, arguments.nprocs, available_memory()):
        if isinstance(outcome, ProcessDied):
            outcome = _Failure(1, f"{outcome}. If it ran out of memory, lower --nprocs.")
        yield name, outcome


def _fit_in_new_process(arguments: argparse.Namespace, *fit: Any) -> _Failure | None:
    prepare_jax(arguments.device, distributed=False)
    return _try_fit(arguments, *fit)


def _try_fit(
    arguments: argparse.Namespace, data_set: "DataSet", participant: str, keywords: dict[str, Any]
) -> _Failure | None:
    if not arguments.quiet:
        number = list(data_set.images).index(participant) + 1
        print(f"{participant} ({number} of {len(data_set.images)})", file=sys.stderr)
    try:
        _fit_and_save(arguments, data_set, participant, keywords)
    except InputError as error:
        return _Failure(2, str(error))
    except Exception:
        return _Failure(1, traceback.format_exc())
    return None


def _fit_and_save(
    arguments: argparse.Namespace,
    data_set: "DataSet",
    participant: str | None,
    keywords: dict[str, Any],
) -> None:
    """Fit one participant, or with ``None`` the group."""
    from .._bids import entities_for, fingerprint, label_maps, result_folder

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
        label_maps(folder, arguments.level, keywords["model"].name)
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

    flags = ("overwrite", "resume", "report", "quiet", *ANATOMY_FLAGS)
    output = {key: getattr(arguments, key) for key in flags}
    write_result(argparse.Namespace(out=folder, **output, **request), compute)
    label_maps(folder, arguments.level, keywords["model"].name)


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
