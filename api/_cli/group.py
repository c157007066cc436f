"""Fit many subjects in one model."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from .._analyses.group import processes
from .._analyses.group.settings import Group
from .options import add_inference_arguments, add_selection_arguments, named_values, settings_from
from .output import add_output_arguments, write_result
from .population import add_design_arguments
from .reading import add_reading_arguments, reading_options

if TYPE_CHECKING:
    from ..results import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument(
        "--subjects",
        type=Path,
        required=True,
        metavar="TABLE",
        help="one row per run, with columns subject, bold, events and optionally confounds",
    )
    parser.add_argument(
        "--subject-clusters",
        type=int,
        metavar="K",
        help="number of clusters of subjects (default: chosen from the data)",
    )
    add_design_arguments(parser)
    add_output_arguments(parser)
    add_selection_arguments(parser)
    add_inference_arguments(parser)
    add_reading_arguments(parser)
    add = parser.add_argument_group("several processes, for --method vb or svi").add_argument
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", type=int, metavar="N", help="how many share the subjects")
    add("--process-id", type=int, metavar="I", help="which this is, from 0")


def run(arguments: argparse.Namespace) -> None:
    """Fit, and in the first process write the result."""
    model, method = settings_from(arguments, Group)
    contrasts = named_values(arguments.contrasts, "--contrast", "NAME=EXPRESSION")
    # Taken out of the arguments, since a resumed fit may run on other machines.
    coordinator, count, index = map(vars(arguments).pop, ("coordinator", "processes", "process_id"))

    def compute(checkpoint: Path | None) -> "Result":
        from .._analyses.group.fitting import fit_group

        result = fit_group(
            arguments.subjects,
            model=model,
            method=method,
            contrasts=contrasts,
            participants=arguments.participants,
            formula=arguments.formula,
            subject_clusters=arguments.subject_clusters,
            fdr=arguments.fdr,
            seed=arguments.seed,
            progress=not arguments.quiet and checkpoint is not None,
            checkpoint=checkpoint,
            **reading_options(arguments),
        )
        processes.leave()
        return result

    with processes.joined(coordinator, count, index, method.name) as is_first:
        if is_first:
            write_result(arguments, compute)
        else:
            compute(None)
