"""Finding the meshes of a surface run among the derivatives that it is part of."""

from collections.abc import Sequence
from pathlib import Path

from .._files import exists
from .entities import data_set_root, entities_of

# Those that keep true distances come first.
_KINDS = ("midthickness", "pial", "white", "smoothwm", "inflated", "sphere")
_DENSITIES = {"91k": "32k", "170k": "59k"}  # of grayordinates, and of a hemisphere's mesh
_NATIVE = "fsnative"


def meshes_for(run: Path, sides: Sequence[str | None]) -> list[Path] | None:
    """A mesh for each side, if the run has a BIDS name and its data set has them all."""
    own = entities_of(run)
    if not (own.keys() >= {"sub", "space"} and all(sides) and exists(run)):
        return None
    root = data_set_root(run.absolute())
    participant = root / f"sub-{own['sub']}"
    folders = [run.absolute().parent.parent / "anat", participant / "anat"]
    folders += sorted(participant.glob("ses-*/anat"))
    files = [file for folder in folders for file in sorted(folder.glob("*.surf.gii"))]
    subject = participant.name if own["space"] == _NATIVE else own["space"]
    homes = (root / "sourcedata" / "freesurfer", root.parent / "freesurfer")

    def find(side: str, kind: str) -> Path | None:
        suited = (file for file in files if _suits(entities_of(file), own, side, kind))
        reconstructed = (home / subject / "surf" / f"{side[0]}h.{kind}" for home in homes)
        return next(suited, None) or next(filter(exists, reconstructed), None)

    for kind in _KINDS:
        found = [mesh for side in sides if (mesh := find(str(side), kind))]
        if len(found) == len(sides):
            return found
    return None


def _suits(mesh: dict[str, str], run: dict[str, str], side: str, kind: str) -> bool:
    is_wanted = (mesh.get("hemi"), mesh["suffix"]) == (side[0].upper(), kind)
    if not is_wanted or mesh.get("space", _NATIVE) != run["space"]:
        return False
    if run["space"] == "fsLR":  # Without a density, it is a native mesh registered to fsLR.
        density = run.get("den", "32k")
        return mesh.get("den") == _DENSITIES.get(density, density)
    return mesh.get("den") == run.get("den")
