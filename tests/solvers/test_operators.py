import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from offgrid_cli.solvers.group_lasso.operators import project_onto_cone, shrink_group
from offgrid_cli.solvers.hermitian import invert
from offgrid_cli.solvers.roots import inner_roots

numbers = st.floats(-100, 100)
positive = st.floats(1e-3, 10)


@given(numbers, numbers, positive)
def test_projection_satisfies_moreaus_conditions(s, p, r):
    inside = np.array(project_onto_cone(s, p, r))
    rest = np.array([s, p]) - inside
    assert abs(inside[1]) <= r * inside[0] + 1e-9
    assert rest[0] + r * abs(rest[1]) <= 1e-9  # in the polar cone
    assert rest @ inside == pytest.approx(0, abs=1e-8)
    assert project_onto_cone(*inside.tolist(), r) == pytest.approx(inside, abs=1e-9)


@given(numbers, numbers, positive, positive)
def test_projecting_then_shrinking_is_the_proximal_map(s, p, r, weight):
    def cost(a, b):
        return 0.5 * ((a - s) ** 2 + (b - p) ** 2) + weight * np.hypot(a, b)

    best = shrink_group(*project_onto_cone(s, p, r), weight)
    lengths = np.append(np.linspace(0, 150, 200), np.maximum(best[0] + np.linspace(-0.1, 0.1, 41), 0))[:, None]
    assert abs(best[1]) <= r * best[0] + 1e-9
    assert cost(*best) <= cost(lengths, lengths * np.linspace(-r, r, 201)).min() + 1e-9


@given(st.integers(1, 12), st.integers(0, 1000))
def test_inverse_and_determinant_match_lapack(size, seed):
    X = np.random.default_rng(seed).standard_normal((size, 4 * size)).view(complex)
    matrix, inverse = X @ X.conj().T, np.empty((size, size), complex)
    assert invert(matrix.copy(), inverse) == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-10)
    assert np.isnan(invert(-matrix, inverse))


@given(st.integers(2, 40), st.integers(0, 1000))
def test_roots_match_the_companion_matrix(size, seed):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((size, 2 * size)).view(complex))[0][
        :, : rng.integers(size // 2 + 1, size + 1) - 1 or 1
    ]
    projector = basis @ basis.conj().T
    every = np.roots([np.trace(projector, offset) for offset in range(size - 1, -size, -1)])
    expected, found = sorted(every, key=abs)[: size - 1], inner_roots(projector)
    assert len(found) == size - 1
    assert np.abs(np.subtract.outer(expected, found)).min(axis=1).max() < 1e-6
