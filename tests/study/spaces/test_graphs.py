import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage
from support.study import AFFINE, refusal

from boldjax.study import RegionSpace, VoxelSpace, grid_graph


def adjacency(graph):
    size = graph.colours.size
    matrix = np.zeros((size, size + 1), int)
    np.add.at(matrix, (np.arange(size)[None], graph.neighbours), 1)
    return matrix[:, :size]


@pytest.mark.parametrize("shape", [(9,), (6, 7), (6, 1, 7), (5, 4, 6)])
@pytest.mark.parametrize(("neighbourhood", "axes"), [("face", 1), ("edge", 2), ("corner", 3)])
def test_grid_graph_agrees_with_distances(shape, neighbourhood, axes):
    mask = np.random.default_rng(0).random(shape) < 0.5
    graph = grid_graph(mask, neighbourhood)
    steps = np.abs(np.argwhere(mask)[:, None] - np.argwhere(mask))
    expected = (steps.max(axis=-1) == 1) & (steps.sum(axis=-1) <= axes)

    np.testing.assert_array_equal(adjacency(graph), expected)
    assert not (expected & (graph.colours[:, None] == graph.colours)).any()
    pieces = ndimage.label(mask, ndimage.generate_binary_structure(mask.ndim, axes))[0][mask]
    np.testing.assert_array_equal(graph.components + 1, pieces)


@pytest.mark.parametrize(("neighbourhood", "colours"), [("face", 2), ("edge", 4), ("corner", 8)])
def test_a_volume_gets_the_fewest_colours(neighbourhood, colours):
    assert grid_graph(np.ones((4, 4, 4)), neighbourhood).colours.max() + 1 == colours


def test_a_lone_voxel_has_one_empty_place():
    assert grid_graph(np.ones((1, 1, 1))).neighbours.tolist() == [[1]]


def test_unknown_neighbourhood_lists_the_choices():
    assert "face, edge, corner" in refusal(grid_graph, np.ones((2, 2)), "side")


def test_region_graph_is_symmetric_and_properly_coloured():
    graph = RegionSpace(tuple("abcde"), [(0, 1), (1, 2), (2, 0), (1, 0), (3, 3)]).graph()
    assert adjacency(graph).sum(axis=0).tolist() == [2, 2, 2, 0, 0]
    assert sorted(graph.colours[:3]) == [0, 1, 2]
    assert graph.components.tolist() == [0, 0, 0, 1, 2]


def test_voxel_space_puts_values_back_in_c_order():
    mask = np.zeros((2, 3, 2), bool)
    mask[0, 2, 1] = mask[1, 0, 0] = True
    space = VoxelSpace(mask, AFFINE)
    volume = space.image([5, 7]).get_fdata()
    assert (volume[0, 2, 1], volume[1, 0, 0], volume.sum()) == (5, 7, 12)
    np.testing.assert_allclose(space.coordinates, apply_affine(AFFINE, [(0, 2, 1), (1, 0, 0)]))
