import numpy as np
import pytest
from support.study import AFFINE

from boldjax.study import VoxelSpace


@pytest.mark.parametrize("shape", [(9,), (6, 7), (5, 4, 6)])
def test_a_volumes_bytes_are_those_that_nibabel_writes(shape):
    generator = np.random.default_rng(0)
    space = VoxelSpace(generator.random(shape) < 0.5, AFFINE)
    for values in (generator.normal(size=space.size), generator.random(space.size) < 0.5):
        assert space._nifti_bytes(values) == space.image(values).to_bytes()
