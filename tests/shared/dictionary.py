"""The off-grid dictionary as the paper writes it, as a reference for the compressed one."""

import numpy as np

from offgrid_cli import Array, Grid
from offgrid_cli.types import Complex, Real


def uncompressed(array: Array, grid: Grid) -> Real:
    """Return G = [A, B] with its real parts stacked on its imaginary ones: 2M² × 2N, or 2M² × 3N with two angles."""
    steering = array.steering(grid.locations)
    derivatives = array.steering_derivative(grid.locations)
    blocks = [_columnwise_kron(steering, steering)]
    for axis in range(array.space.axes):
        derivative = derivatives[:, axis :: array.space.axes]
        blocks.append(_columnwise_kron(derivative, steering) + _columnwise_kron(steering, derivative))
    G = np.hstack(blocks)
    return np.vstack([G.real, G.imag])


def _columnwise_kron(left: Complex, right: Complex) -> Complex:
    """Return the matrix whose column n is conj(left[:, n]) ⊗ right[:, n]."""
    return (left.conj()[:, None] * right).reshape(-1, left.shape[1])
