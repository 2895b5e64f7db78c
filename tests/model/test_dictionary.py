import numpy as np
import pytest

from offgrid_cli import Array, Grid
from offgrid_cli.model.scans.dictionary import Dictionary
from offgrid_cli.solvers.products import adjoint, forward, pack
from tests.shared.dictionary import uncompressed

ARRAYS = [Array.ula(8), Array.nested(2, 3), Array([0.9, 0, 0.37, 1.3, 2.12, 0.5]), Array.uca(7, 0.5), Array.uca(4, 0.1)]


@pytest.mark.parametrize("array", ARRAYS)
def test_b_matches_finite_differences(array):
    grid, step = Grid.over(array, 40), 1e-4

    def column(angle):
        a = array.steering(angle)[:, 0]
        atom = np.kron(a.conj(), a)
        return np.append(atom.real, atom.imag)

    A = np.array([column(angle) for angle in grid.angles]).T
    B = np.array([(column(angle + step) - column(angle - step)) / (2 * step) for angle in grid.angles]).T
    np.testing.assert_allclose(uncompressed(array, grid), np.hstack([A, B]), atol=1e-8)


@pytest.mark.parametrize("without_noise", [False, True])
@pytest.mark.parametrize("array", ARRAYS)
def test_compression_keeps_every_residual_norm_and_both_products(array, without_noise):
    rng, grid, size = np.random.default_rng(0), Grid.over(array, 50), array.size
    X = rng.standard_normal((size, 9)) + 1j * rng.standard_normal((size, 9))
    R, x = X @ X.conj().T, rng.standard_normal(100)
    y = (R - 0.7 * np.eye(size)).ravel("F")
    residual = np.append(y.real, y.imag) - uncompressed(array, grid) @ x
    if without_noise:
        identity = np.append(np.eye(size), np.zeros(size**2))
        residual -= identity * (identity @ residual) / size
    dictionary = Dictionary([array], grid, without_noise)
    compressed = dictionary.measure([R], [0.7]) - dictionary.G @ x
    assert np.linalg.norm(compressed) == pytest.approx(np.linalg.norm(residual), rel=1e-10)

    packed, product, back = pack(dictionary.G, dictionary.factors), np.empty(len(compressed)), np.empty(100)
    forward(packed, x, product)
    adjoint(packed, compressed, back)
    np.testing.assert_allclose(product, dictionary.G @ x, atol=1e-9)
    np.testing.assert_allclose(back, dictionary.G.T @ compressed, atol=1e-8)


def test_a_uniform_line_has_2m_minus_1_rows_and_one_of_zeros():
    array = Array.ula(64)
    assert Dictionary([array], Grid.over(array)).G.shape == (128, 720)
