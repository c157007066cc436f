import base64
import io
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from nibabel import Nifti1Image
from PIL import Image
from support.results import HOSTILE_NAMES, ball, made_up_result

from boldjax.results import Result
from boldjax.results._report.blocks import Table
from boldjax.results._report.brain import show_map
from boldjax.results._report.page import render
from boldjax.study import RegionSpace, VoxelSpace


class Page(HTMLParser):
    """The tags, attributes and visible text of some HTML."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(html)
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        if self.cdata_elem is None:  # not a script or a style
            self.texts.append(data)


def decoded(address):
    return base64.b64decode(address.partition(",")[2])


@pytest.fixture(scope="module")
def hostile():
    result = made_up_result(conditions=HOSTILE_NAMES)
    result.contrast("`../x` - `=1+1`", "<img src=x onerror=alert(1)>")
    result.warnings = ("Mind the <b>gap</b> & go.",)
    result.inputs["events"] = "</td><script>alert(2)</script>.tsv"
    return render(result)


def test_names_stay_text(hostile):
    page = Page(hostile)
    assert page.tags.count("script") == 2  # the viewer's data and its code
    assert "onerror" not in dict(page.attributes)
    for text in (*HOSTILE_NAMES, "<img src=x onerror=alert(1)>", "Mind the <b>gap</b> & go."):
        assert text in page.texts
    charts = [value for _, value in page.attributes if str(value).startswith("data:image/svg")]
    labels = {text for chart in charts for text in ElementTree.XML(decoded(chart)).itertext()}
    assert set(HOSTILE_NAMES[:4]) <= labels


def test_the_page_needs_nothing_else(hostile):
    addresses = [value for key, value in Page(hostile).attributes if key in ("src", "href")]
    assert len(addresses) > 50 and all(one.startswith(("data:", "#")) for one in addresses)
    assert "url(" not in hostile and "@import" not in hostile


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"space": ball((12, 9, 1))}, "z = 0"),
        ({"space": ball((1, 9, 8)), "chains": False}, "evidence lower bound"),
        ({"space": ball((1, 1, 1)), "conditions": ["task"]}, "1 of 1 voxel "),
        ({"space": RegionSpace(tuple(f"area {n}" for n in range(70)))}, "top 60 of 70 regions"),
        ({"height": 0.0}, "No voxel is selected"),
    ],
    ids=["slice", "sagittal-vb", "one-voxel", "regions", "nothing-active"],
)
def test_every_kind_of_result_has_a_report(options, words, recwarn):
    text = Page(render(made_up_result(**options))).text
    assert words in text
    assert not re.search(r"\b(nan|inf|None)\b", text)
    assert not [one for one in recwarn if not issubclass(one.category, DeprecationWarning)]


def test_the_figures_are_the_results_and_the_users_style_is_untouched():
    result = made_up_result()
    with matplotlib.rc_context({"text.usetex": True}):
        text = Page(render(result)).text
        assert matplotlib.rcParams["text.usetex"]
    assert f"{result.values('active', 'house').sum():.0f} of {result.space.size} voxels" in text
    assert f"Largest R-hat {result.diagnostics['max_r_hat']:.3f}" in text
    best = np.argmax(result.values("effect", "face") / result.values("effect_sd", "face"))
    x, y, z = result.space.coordinates[best]
    assert f"{x:.0f} {y:.0f} {z:.0f} {', '.join(map(str, result.space.indices[best]))}" in text


@pytest.mark.parametrize("turn", [[[0, 1], [1, 1], [2, 1]], [[2, -1], [0, -1], [1, 1]]])
def test_left_is_left_however_the_file_is_stored(turn):
    volume = np.zeros((5, 6, 7))
    volume[0, 4, 2] = 1  # far left, one voxel short of the front, low
    affine = np.array([[2.0, 0, 0, -4], [0, 3, 0, -9], [0, 0, 4, -20], [0, 0, 0, 1]])
    image = Nifti1Image(volume, affine).as_reoriented(np.array(turn))
    space, values = VoxelSpace(np.ones(image.shape), image.affine), image.get_fdata().ravel()
    result = Result(model="spike-slab", space=space, maps=[])
    block = show_map(
        result, values, "", where=values > 0, projections=True, points=np.array([[-4, 3, -12]])
    )

    def coloured(panel):
        pixels = np.asarray(Image.open(io.BytesIO(decoded(panel.source))).convert("RGBA"))
        return np.argwhere(np.ptp(pixels[..., :3], axis=2) > 0).tolist()

    (panel,) = [panel for panel in block.panels if coloured(panel)]
    assert (panel.label, panel.sides, coloured(panel)) == ("z = −12", ("L", "R"), [[1, 0]])
    assert (panel.width, panel.height) == (10, 18)
    np.testing.assert_allclose(panel.points, [[1, 4.5]])
    assert [coloured(view) for view in block.projections] == [[[4, 4]], [[4, 0]], [[1, 0]]]


@pytest.mark.parametrize(
    ("options", "bars"),
    [
        ({}, [(0, 25), (25, 25), (25, 75)]),
        ({"limits": (-2, 2)}, [(37.5, 12.5), (50, 12.5), (50, 37.5)]),
        ({"limits": (-1, 1)}, [(25, 25), (50, 25), (50, 50)]),
    ],
)
def test_bars_for_regions_keep_to_shared_limits(options, bars):
    result = Result(model="group", space=RegionSpace(("V1", "V2", "MT")), maps=[])
    rows = show_map(result, np.array([-0.5, 0.5, 1.5]), "", **options).rows
    assert [row[3:] for row in rows] == bars
    assert rows[-1][1] == "1.50"


def test_a_contrast_claims_no_more_certainty_than_its_draws_give():
    result = made_up_result()
    result.contrast("face - house")
    text = Page(render(result)).text
    contrasts = text[text.index("The evidence that face - house") :]
    assert "> 0.950" in contrasts and "> 0.999" not in contrasts


def test_numbers_in_a_column_share_their_decimals():
    frame = pd.DataFrame({"a": [12.34, -0.5, np.nan], "b": [1200, 0, 3], "c": [1, 0.9876, 0.5]})
    assert [cells for _, cells, _ in Table(frame).columns()] == [
        ["12.3", "−0.5", "–"],
        ["1,200", "0", "3"],
        ["1.000", "0.988", "0.500"],
    ]
