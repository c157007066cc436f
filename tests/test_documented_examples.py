"""The Python examples of the README and the manual, run as written on tiny simulated files."""

import re
import shlex
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support.study import image

import boldjax
from boldjax._cli.main import _build_parser
from boldjax.inference.general import nuts
from boldjax.models.hrf import regressors
from boldjax.study import Events

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.relative_to(ROOT).as_posix(): blocks
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
}
SHAPE, SCANS, SUBJECTS = (16, 16, 1), 64, ["01", "02", "03"]
CONDITIONS = ["face", "house", "hot"]


@pytest.fixture(scope="module", autouse=True)
def _briefly():
    """The examples' calls are at issue, not their convergence."""
    with pytest.MonkeyPatch.context() as patch:
        for defaults in (boldjax.MCMC.__init__.__kwdefaults__, nuts.sample.__kwdefaults__):
            patch.setitem(defaults, "warmup", 4)
            patch.setitem(defaults, "draws", 8)
        yield


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Every file that an example names."""
    home, rng = tmp_path_factory.mktemp("examples"), np.random.default_rng(0)
    onset, condition = np.arange(4.0, 112, 18), np.arange(6) % 3
    timing = Events(onset, np.full(6, 8.0), np.ones(6), condition)
    response = regressors(timing, 2.0 * np.arange(SCANS), 3, "spm").sum(axis=1)
    row, column, _ = np.indices(SHAPE)
    bump = np.exp(-((row - 8) ** 2 + (column - 8) ** 2) / 8)

    def save(name, values):
        nib.save(image(np.float32(values), affine=np.diag([3.0, 3, 3, 1])), home / f"{name}.nii.gz")

    for name in ("bold", *(f"sub-{subject}_bold" for subject in SUBJECTS)):
        save(name, rng.normal(1000, 5, (*SHAPE, SCANS)) + 20 * bump[..., None] * response)
    for subject in SUBJECTS:
        save(f"sub-{subject}_zmap", 8 * bump + rng.normal(size=SHAPE))
    save("mask", np.ones(SHAPE))
    save("atlas", 1 + (row >= 8))
    tables = {
        "events": {"onset": onset, "duration": 8, "trial_type": np.take(CONDITIONS, condition)},
        "confounds": {"trans_x": rng.normal(size=SCANS)},
        "subjects": {
            "subject": SUBJECTS,
            "bold": [f"sub-{subject}_bold.nii.gz" for subject in SUBJECTS],
            "events": "events.tsv",
        },
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(home / f"{name}.tsv", sep="\t", index=False)
    return home


def names_that_the_text_introduces():
    x, y = np.random.default_rng(0).uniform(3, 42, (2, 12))
    return {
        "boldjax": boldjax,
        "runs": [f"sub-{subject}_bold.nii.gz" for subject in SUBJECTS[:2]],
        "events": ["events.tsv"] * 2,
        "peaks": pd.DataFrame({"subject": SUBJECTS * 4, "x": x, "y": y, "z": 0}),
    }


def test_examples_are_found():
    assert {"README.md", "docs/own-model.md", "docs/results.md"} <= EXAMPLES.keys()


@pytest.mark.parametrize("page", EXAMPLES)
def test_a_pages_examples_run_in_order(page, files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "work"))
    if any('load("out")' in block for block in EXAMPLES[page]):
        boldjax.fit("bold.nii.gz", "events.tsv").save("out", report=False)
    names = names_that_the_text_introduces()
    for number, block in enumerate(EXAMPLES[page], 1):
        if "BIDSLayout" in block:
            continue  # it shows PyBIDS, which is no dependency, and calls nothing of boldjax
        exec(compile(block, f"{page}, example {number}", "exec"), names)


def test_the_tutorials_commands_are_understood():
    """They are not run, since sixteen fits and their reports take minutes. Its script is, above."""
    page = (ROOT / "docs" / "tutorial.md").read_text("utf-8").replace("\\\n", "")
    commands = [shlex.split(line) for line in re.findall(r"^boldjax (.*)", page, re.M)]
    first, second = (_build_parser().parse_args(words) for words in commands)
    assert [Path(folder) for folder in second.results] == [first.out]
    assert second.name == [contrast.partition("=")[0] for contrast in first.contrasts]
