import numpy as np
import pytest

from offgrid_cli import Array, Grid, InputError
from offgrid_cli.model.ambiguity import describe_ambiguity
from offgrid_cli.model.arrays import MINIMUM_REDUNDANCY_GAPS


def lags(array):
    return set(np.round(2 * np.abs(np.subtract.outer(array.positions, array.positions))).ravel().astype(int))


def test_steering_follows_the_papers_sign_and_units():
    assert Array([0, 0.5]).steering(30)[:, 0] == pytest.approx([1, -1j])
    assert Array([[0, 0], [0.25, 0], [0, 0.25]]).steering([0, 90]).T.ravel() == pytest.approx([1, -1j, 1, 1, 1, -1j])


@pytest.mark.parametrize("size", MINIMUM_REDUNDANCY_GAPS)
def test_minimum_redundancy_arrays_have_no_holes_and_the_known_aperture(size):
    aperture = [1, 3, 6, 9, 13, 17, 23, 29, 36, 43, 50, 58, 68, 79, 90, 101][size - 2]
    assert Array.mra(size).size == size
    assert lags(Array.mra(size)) == set(range(aperture + 1))


def test_nested_and_coprime_positions():
    assert Array.nested(3, 3).positions.tolist() == [0, 0.5, 1, 1.5, 3.5, 5.5]
    assert (2 * Array.coprime(2, 3).positions).tolist() == [0, 2, 3, 4, 6, 9]
    assert lags(Array.coprime(3, 5)) >= set(range(18))


@pytest.mark.parametrize("positions", [[0], [0, 0], [0, np.nan], [[0, 0, 0, 0], [1, 1, 1, 1]]])
def test_bad_positions_are_refused(positions):
    with pytest.raises(InputError):
        Array(positions)


@pytest.mark.parametrize(
    ("array", "span", "ambiguous"),
    [
        (Array.ula(8), None, False),
        (Array.ula(8, 0.51), None, True),
        (Array.ula(4, 0.94), (-32, 32), False),
        (Array.ula(4, 0.94), (-33, 33), True),
        (Array([0, 1, 2.5]), None, False),
        (Array([0, 2, 5]), None, True),
        (Array.uca(8, 0.6), None, False),
        (Array.uca(4, 0.02), None, False),
        (Array.uca(4, 0.5), None, True),
        (Array([[0, 0], [0.4, 0], [0.8, 0]]), None, True),
        (Array([[0, 0], [0.4, 0], [0.8, 0]]), (0, 180), False),
    ],
)
def test_ambiguity(array, span, ambiguous):
    assert (describe_ambiguity(array, Grid.over(array, span=span)) is not None) == ambiguous
