import numpy as np

import offgrid_cli as og


def simulate(scene, rng, power_db):
    """Add one more source between 35° and 60°. The methods look for it too, but it is not part of the truth."""
    real, imaginary = rng.standard_normal((2, 1, scene.num_snapshots))
    waveform = np.sqrt(10 ** (power_db / 10) / 2) * (real + 1j * imaginary)
    snapshots = scene.snapshots + scene.array.steering([rng.uniform(35, 60)]) @ waveform
    return og.Trial(og.observe(snapshots, scene.num_sources + 1, scene.array), scene.doas_deg)


def both_found(estimate_deg, true_deg, within_deg):
    """Return 1 if every wanted source was found, and otherwise 0."""
    return np.all(np.abs(estimate_deg - true_deg) < within_deg)
