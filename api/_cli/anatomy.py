"""``--background``, ``--atlas`` and ``--atlas-names``, of every command that writes a report."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..study import InputError
from .reading import image_or_hemispheres

if TYPE_CHECKING:
    from ..results import Result
    from ..results._anatomy import Anatomy
    from ..study import Space

ANATOMY_FLAGS = ("background", "atlas", "atlas_names")


def add_anatomy_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the three flags."""
    add = parser.add_argument_group("anatomy, on any grid").add_argument
    add(
        "--background",
        type=Path,
        metavar="IMAGE",
        help="shown behind the maps (default: a template in MNI space, else the mean scan)",
    )
    either = image_or_hemispheres(parser)
    add("--atlas", type=Path, help="labels, to name peaks and summarise regions", **either)
    add("--atlas-names", type=Path, metavar="TABLE", help="with columns index and name")


def anatomy_from(arguments: argparse.Namespace) -> "Anatomy | None":
    """Read and check the flags' files, if there are any."""
    sources = [vars(arguments).get(flag) for flag in ANATOMY_FLAGS]
    if not any(sources):
        return None
    from ..results._anatomy import read_anatomy

    return read_anatomy(*sources)


def prepare_anatomy(arguments: argparse.Namespace) -> Callable[["Result"], None]:
    """Check the flags before a fit, and return what adds their images to its result.

    A mismatch that shows only once the fit has its mask becomes a warning, so the fit is kept.
    """
    anatomy = anatomy_from(arguments)
    if anatomy is not None and (grid := _first_grid(vars(arguments))) is not None:
        anatomy.groups(grid)

    def add_to(result: "Result") -> None:
        try:
            result.groups |= anatomy.groups(result.space) if anatomy else {}
        except InputError as error:
            warning = f"{error} The result was saved without a background or an atlas."
            result.warnings = (*result.warnings, warning)

    return add_to


def _first_grid(flags: dict[str, Any]) -> "Space | None":
    """The whole grid of the command's first image, from its header alone."""
    import numpy as np

    from ..study._files import as_list
    from ..study._images.opening import open_image
    from ..study._images.placement import space_on
    from ..study._notes import Notes
    from ..study._surfaces.hemispheres import paired
    from ..study._tables.subjects import read_subjects

    sources: Any
    try:
        if flags.get("subjects"):
            sources = read_subjects(flags["subjects"], Notes())[0].bold
        elif flags.get("runs"):
            sources = next(iter(flags["runs"].values()))["bold"]
        elif flags.get("results"):
            sources = [Path(flags["results"][0]) / "*stat-effect_*"]
        else:
            sources = flags.get("bold") or flags.get("maps") or flags.get("mask")
        image = open_image(paired(as_list(sources))[0])
    except InputError:  # not an image, or a fault that the fit itself explains better
        return None
    return space_on(image, np.ones(image.shape, bool))
