"""Find effects in the population: means, group differences and covariates."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from .._analyses.population.settings import Population
from .options import add_fdr_argument, add_inference_arguments, settings_from
from .output import add_output_arguments, write_result
from .reading import add_surface_argument

if TYPE_CHECKING:
    from ..results import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    group = parser.add_argument_group("input")
    source = group.add_mutually_exclusive_group(required=True)
    for owner, flag, metavar, text in (
        (source, "--results", "DIR", "subjects' result folders, or the folder that holds them"),
        (source, "--maps", "IMAGE", "effect maps: one each, one 4D image, or a table of regions"),
        (group, "--variances", "IMAGE", "the maps' variances, such as FSL's varcope"),
        (group, "--name", "NAME", "conditions and contrasts (default: all); or the maps' name"),
    ):
        owner.add_argument(flag, nargs="+", action="extend", metavar=metavar, help=text)
    group.add_argument(
        "--mask", metavar="IMAGE", help="where to look (default: wherever most maps have values)"
    )
    add_surface_argument(group.add_argument)
    add_design_arguments(parser)
    add_fdr_argument(parser.add_argument_group("maps"))
    add_inference_arguments(parser)
    add_output_arguments(parser)


def add_design_arguments(parser: argparse.ArgumentParser) -> None:
    """Add ``--participants`` and ``--formula``."""
    group = parser.add_argument_group("groups and covariates")
    group.add_argument(
        "--participants",
        metavar="TABLE",
        help="a column participant_id or subject, and those that the formula names",
    )
    group.add_argument(
        "--formula",
        metavar="TERMS",
        help="columns joined by +, : and *, such as 'group * age' (default: the mean alone)",
    )


def run(arguments: argparse.Namespace) -> None:
    """Fit the model and write its result."""
    model, method = settings_from(arguments, Population)

    def compute(checkpoint: Path) -> "Result":
        from .._analyses.population.fitting import fit_population

        return fit_population(
            arguments.results,
            maps=arguments.maps,
            variances=arguments.variances,
            participants=arguments.participants,
            formula=arguments.formula,
            names=arguments.name,
            mask=arguments.mask,
            surface=arguments.surface,
            model=model,
            method=method,
            fdr=arguments.fdr,
            seed=arguments.seed,
            progress=not arguments.quiet,
        )

    write_result(arguments, compute)
