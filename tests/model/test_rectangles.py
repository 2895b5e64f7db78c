import numpy as np
import pytest

from offgrid_cli import Array, InputError, Observation, estimate


def test_a_slightly_crooked_line_is_refused_as_no_rectangle():
    array = Array([[0, 0, 0], [0.5, 0.01, 0], [1, 0, 0], [1.5, 0.01, 0]])
    assert array.rank == 2
    observation = Observation.from_snapshots(array.steering([20], [30]) @ np.ones((1, 5)), 1, array)
    with pytest.raises(InputError, match="rectangle"):
        estimate(observation, "esprit")
