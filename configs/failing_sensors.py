import numpy as np

import offgrid_cli as og


def simulate(scene, rng, failures):
    """Leave out some sensors, chosen at random, from both the data and the array."""
    size = scene.array.size
    working = np.sort(rng.choice(size, size - failures, replace=False))
    array = og.Array(scene.array.positions[working])
    return og.Trial(og.observe(scene.snapshots[working], scene.num_sources, array), scene.doas_deg)
