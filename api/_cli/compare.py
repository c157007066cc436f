"""Rank models and settings by how well they predict held-out scans."""

import argparse

from .._analyses.compare.candidates import Candidate, checked_candidates, quickest_method
from .._catalogue import MODELS
from .._methods import METHODS
from ..study import InputError
from .fit import add_study_arguments
from .options import add_inference_arguments, named_values, settings_from
from .output import add_output_arguments, write_result
from .reading import add_reading_arguments, reading_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add_study_arguments(parser)
    parser.add_argument_group("candidates").add_argument(
        "--candidate",
        action="append",
        nargs="+",
        required=True,
        metavar=("LABEL", "KEY=VALUE"),
        dest="candidates",
        help="a label, then how it differs from the other flags: model=, preset=, method= or any "
        "key of --set. A label that is a model's name stands for that model. Give two or more",
    )
    add_output_arguments(parser)
    add_inference_arguments(parser, method=None)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Compare, save, and print the table and the verdict."""
    candidates = candidates_from(arguments)
    models = {label: one.model for label, one in candidates.items()}
    methods = {label: one.method for label, one in candidates.items()}
    checked_candidates(models, methods)  # before JAX is imported

    from .._analyses.compare.fitting import compare

    result = write_result(
        arguments,
        lambda checkpoint: compare(
            arguments.bold,
            arguments.events,
            models=models,
            method=methods,
            seed=arguments.seed,
            progress=not arguments.quiet,
            checkpoint=checkpoint,
            **{"confounds": arguments.confounds, **reading_options(arguments)},
        ),
    )
    if not arguments.quiet:
        print(result.tables["comparison"].to_string(index=False, float_format="{:.1f}".format))
        print(result.diagnostics["verdict"])


def candidates_from(arguments: argparse.Namespace) -> dict[str, Candidate]:
    """Each ``--candidate``'s settings, by label."""
    candidates = {}
    for label, *changes in arguments.candidates:
        if label in candidates:
            raise InputError(f"--candidate names {label!r} twice. Give each its own label.")
        if "=" in label:
            raise InputError(f"--candidate starts with a label, as in --candidate mine {label}.")
        try:
            candidates[label] = _candidate(arguments, label, changes)
        except InputError as error:
            raise InputError(f"Candidate {label!r}: {error}") from error
    return candidates


def _candidate(arguments: argparse.Namespace, label: str, changes: list[str]) -> Candidate:
    """The settings that ``boldjax fit`` would make of the flags, with these changes on top."""
    own = named_values(changes, "--candidate", "a label and then KEY=VALUE")
    model = own.pop("model", label if label in MODELS else arguments.model)
    if model not in MODELS:
        raise InputError(f"model cannot be {model!r}. Choose from: {', '.join(MODELS)}.")
    method = own.pop("method", arguments.method or quickest_method(model))
    if method not in METHODS:
        raise InputError(f"method cannot be {method!r}. Choose from: {', '.join(METHODS)}.")
    flags = {**vars(arguments), "method": method, "preset": own.pop("preset", arguments.preset)}
    settings = {**named_values(arguments.changes, "--set", "KEY=VALUE"), **own}
    flags["changes"] = [f"{key}={value}" for key, value in settings.items()]
    return Candidate(*settings_from(argparse.Namespace(**flags), MODELS[model].settings))
