"""Orthogonal matching pursuit, against the textbook's loop on the snapshots."""

import numpy as np
import pytest

import offgrid_cli as og


@pytest.mark.parametrize("snapshots", [1, 5, 100])
@pytest.mark.parametrize("trial", range(4))
def test_it_chooses_the_atoms_of_the_textbook(snapshots, trial):
    scenario = {"array": {"M": 12}, "sources": {"K": 3, "range": [-60, 60]}, "snapshots": snapshots, "snr_db": 5}
    observation, _ = og.simulate(scenario, trial)
    X, angles = observation.snapshots, observation.grid.angles
    A, residual, chosen = observation.array.steering(angles), X, []
    for _ in range(3):
        chosen.append(np.linalg.norm(A.conj().T @ residual, axis=1).argmax())
        residual = X - A[:, chosen] @ np.linalg.lstsq(A[:, chosen], X)[0]
    assert og.estimate(observation, "omp").doas_deg.tolist() == sorted(angles[chosen])


def test_refining_finds_one_source_between_the_grid_points():
    observation, _ = og.simulate({"array": {"M": 8}, "sources": {"doas": [13.222]}, "snr_db": 80})
    assert og.estimate(observation, "omp", refine=True).doas_deg == pytest.approx([13.222], abs=1e-3)
