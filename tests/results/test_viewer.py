"""The viewer in a real browser, offline, against the files that were written beside it."""

import json
import shutil

import nibabel
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation
from support.results import HOSTILE_NAMES, ball, made_up_result

from boldjax import results
from boldjax.results import Map, Result

SHAPE = (12, 14, 10)
BLOB = np.array([-10.0, 7.0, 4.0])  # mm: left of the middle, in front of it and above it
CONTRAST = "<img src=x onerror=alert(1)>"
QUIET = (
    "disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync"
)


def centred(steps):
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = steps, -steps @ (np.array(SHAPE) - 1) / 2
    return affine


TILT = Rotation.from_euler("xyz", [20, -12, 15], degrees=True).as_matrix()
GRIDS = {
    "flipped": centred(np.diag([-3.0, 3, 3])),
    "oblique": centred(TILT @ np.array([[0, 0, -3.5], [3.0, 0, 0], [0, -2.5, 0]])),
}


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    path = shutil.which("chromium") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("needs chromium on the PATH")
    with api.sync_playwright() as driver:
        flags = [f"--{flag}" for flag in QUIET.split()]
        yield driver.chromium.launch(executable_path=path, args=flags).new_context(offline=True)


@pytest.fixture
def page(browser):
    page, faults = browser.new_page(), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    yield page
    page.close()
    assert not faults


@pytest.fixture(scope="module", params=GRIDS)
def folder(request, tmp_path_factory):
    """One blob off centre, on an anatomy that is bright on the left, in an atlas of two halves."""
    space = ball(SHAPE, GRIDS[request.param])
    result = made_up_result(space, HOSTILE_NAMES[:3], chains=False)
    effect = 2 * np.exp(-np.sum((space.coordinates - BLOB) ** 2, axis=1) / 50)
    probability = np.float32(1 / (1 + np.exp(3 - 7 * effect)))
    stats = {"effect": effect, "probability": probability, "effect_sd": 0.15 - effect / 100}
    stats["active"] = results.select_fdr(probability, result.fdr)
    others = [one for one in result.maps if one.name != HOSTILE_NAMES[0]]
    result.maps = (*(Map(*pair, HOSTILE_NAMES[0]) for pair in stats.items()), *others)
    result.contrast("`../x` - `=1+1`", CONTRAST)
    halves = np.ones((2, 1, 1), np.int16).cumsum(axis=0).astype(np.int16)
    affine = np.array([[40.0, 0, 0, -20], [0, 200, 0, 0], [0, 0, 200, 0], [0, 0, 0, 1]])
    result.add_anatomy(
        background=nibabel.Nifti1Image(np.float32(halves == 1) + 0.2, affine),
        atlas=nibabel.Nifti1Image(halves, affine),
        atlas_names={"index": [1, 2], "name": ["<b>x</b>", "=1+1"]},
    )
    return result.save(tmp_path_factory.mktemp("viewer"))


def image(folder, stat, name=HOSTILE_NAMES[0]):
    maps = json.loads((folder / "summary.json").read_bytes())["maps"]
    (file,) = [one["file"] for one in maps if (one["stat"], one["name"]) == (stat, name)]
    return nibabel.load(folder / file)


def facts(page):
    page.wait_for_selector("#viewer[aria-busy=false]")
    labels, values = (page.locator(f"#viewer {tag}").all_text_contents() for tag in ("dt", "dd"))
    return dict(zip(labels, values, strict=True))


def numbers(text, separator=", "):
    return np.array(text.replace("−", "-").split(separator), float)


def type_place(page, place):
    page.fill("#viewer-place", ", ".join(f"{part:.2f}" for part in place))
    page.press("#viewer-place", "Enter")


def count(page):
    return int(page.text_content("#viewer-count").split()[0].replace(",", ""))


def pixels(canvas):
    read = """canvas => {
        const small = Object.assign(document.createElement("canvas"), {width: 96, height: 96});
        small.getContext("2d").drawImage(canvas, 0, 0, 96, 96);
        return [...small.getContext("2d").getImageData(0, 0, 96, 96).data];
    }"""
    return np.reshape(canvas.evaluate(read), (96, 96, 4))


def test_the_blob_is_on_its_own_side_and_a_click_on_it_reads_the_files(page, folder):
    page.goto((folder / "report.html").as_uri())
    effect = image(folder, "effect")
    peak = np.unravel_index(effect.get_fdata().argmax(), SHAPE)
    assert tuple(numbers(facts(page)["Voxel"])) == peak
    page.fill("#viewer-least", str(effect.get_fdata().max() - 0.002))
    # Which half of each plane the blob is in: front and top, left and top, left and front.
    for axis, is_left in enumerate((False, True, True)):
        canvas = page.locator("#viewer canvas").nth(axis)
        shown = pixels(canvas)
        row, column = np.argwhere(shown[..., 0] - shown[..., 2] > 100).mean(axis=0) + 0.5
        assert (column < 48, row < 48) == (is_left, True)
        if is_left:
            assert shown[80, 10, 2] > shown[80, 86, 2] + 30  # so is the bright anatomy
        box = canvas.bounding_box()
        canvas.click(position={"x": 2, "y": 2})
        assert facts(page)["Selected"] == "not in the mask"
        canvas.click(position={"x": column / 96 * box["width"], "y": row / 96 * box["height"]})
        read = facts(page)
        assert tuple(numbers(read["Voxel"])) == peak
    mean, sd = (image(folder, stat).get_fdata()[peak] for stat in ("effect", "effect_sd"))
    assert (read["Effect (% signal change)"], read["SD"]) == (f"{mean:.3f}", f"{sd:.3f}")
    interval = numbers(read["95% interval (± 1.96 SD)"], " to ")
    np.testing.assert_allclose(interval, [mean - 1.96 * sd, mean + 1.96 * sd], atol=0.002)
    assert (read["Region"], read["Selected"]) == ("<b>x</b>", "yes")
    world = nibabel.affines.apply_affine(effect.affine, peak)
    np.testing.assert_allclose(numbers(page.input_value("#viewer-place")), world, atol=0.051)

    type_place(page, BLOB * [-0.4, 1, 1])
    read = facts(page)
    place = nibabel.affines.apply_affine(np.linalg.inv(effect.affine), BLOB * [-0.4, 1, 1])
    index = tuple(np.rint(place).astype(int))
    assert tuple(numbers(read["Voxel"])) == index and read["Region"] == "=1+1"
    assert read["P(active)"] == f"{image(folder, 'probability').get_fdata()[index]:.3f}"
    before = numbers(page.input_value("#viewer-place"))
    for axis, key in enumerate(("ArrowRight", "ArrowUp", "PageUp")):
        canvas.press(key)
        before, step = (now := numbers(page.input_value("#viewer-place"))), now - before
        assert step.argmax() == axis and step[axis] > 2
    type_place(page, [900, 0, 0])
    assert page.get_attribute("#viewer-place", "aria-invalid") == "true"


@pytest.mark.parametrize("folder", ["oblique"], indirect=True)
def test_moving_the_rate_selects_what_a_fit_at_that_rate_does(page, folder):
    page.goto((folder / "report.html").as_uri())
    facts(page)
    stored = results.load(folder)
    assert count(page) == image(folder, "active").get_fdata().sum()
    counts = set()
    for key in ("Home", "ArrowRight", "ArrowRight", "PageUp", "PageUp", "PageUp", "End"):
        page.press("#viewer-rate", key)
        stored.fdr = float(page.text_content("#viewer-rate-text"))
        probability = stored.values("probability", HOSTILE_NAMES[0])
        assert count(page) == results.select_fdr(probability, stored.fdr).sum()
        counts.add(count(page))
    assert len(counts) > 4
    page.select_option("#viewer-layer", index=3)
    facts(page)
    refit = stored.contrast("`../x` - `=1+1`")
    assert count(page) == np.count_nonzero(refit.get("sign", refit["active"]).get_fdata())


@pytest.mark.parametrize("folder", ["oblique"], indirect=True)
def test_a_row_of_peaks_jumps_there_and_names_stay_text(page, folder):
    page.goto((folder / "report.html").as_uri())
    facts(page)
    assert page.locator("#viewer-layer option").all_text_contents() == [
        *HOSTILE_NAMES[:3],
        CONTRAST,
    ]
    row = page.locator("section:has(> h2:text-is('Contrasts')) .tab tr[data-place]").first
    row.locator("button").press("Enter")
    peak = pd.read_table(folder / "clusters.tsv").query("name == @CONTRAST").iloc[0]
    assert numbers(facts(page)["Effect (% signal change)"]) == pytest.approx(peak.effect, abs=6e-4)
    assert page.input_value("#viewer-layer") == CONTRAST
    assert numbers(page.input_value("#viewer-place")) == pytest.approx([*peak[[*"xyz"]]], abs=0.06)
    assert page.locator("td:text-is('<b>x</b>')").count() and not page.locator("td b").count()
    assert page.evaluate("[...document.images].every(image => image.naturalWidth)")
    page.emulate_media(media="print")
    assert not page.is_visible("#viewer") and page.is_visible(".projections")


def test_a_notebook_shows_the_viewer_of_one_slice_with_no_effect_map(page, tmp_path):
    space = ball((9, 7, 1))
    maps = [Map("advantage", 1e5 * np.arange(space.size), "rival")]
    view = Result(model="compare", space=space, maps=maps).view("rival")
    (tmp_path / "notebook.html").write_text(view._repr_html_(), "utf-8")
    page.goto((tmp_path / "notebook.html").as_uri())
    frame = page.frames[1]
    assert float(facts(frame)["Advantage"]) == 1e5 * (space.size - 1)
    assert frame.locator("canvas:visible").count() == 1 and not frame.is_visible("#viewer-rate")
    assert view.save(tmp_path / "view.html").read_text("utf-8") == view.html
