import numpy as np

import offgrid_cli as og


def simulate(scene, rng, failures):
    working = np.sort(rng.permutation(scene.array.size)[failures:])
    array = og.Array(scene.array.positions[working])
    return og.Trial(og.observe(scene.snapshots[working], scene.num_sources, array), scene.doas_deg)
