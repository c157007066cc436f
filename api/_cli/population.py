"""Find effects in the population: means, group differences and covariates."""

import argparse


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
