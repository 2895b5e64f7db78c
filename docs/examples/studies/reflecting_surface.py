import numpy as np

import offgrid_cli as og


def response(positions, angles_deg, codes, rng):
    signs = rng.choice([-1, 1], (codes, len(positions)))
    return signs @ og.Array(positions).steering(angles_deg) / np.sqrt(len(positions))


def simulate(scene, rng, access_point_deg, amplitude):
    waveform = amplitude * np.exp(2j * np.pi * rng.random((1, scene.num_snapshots)))
    snapshots = scene.snapshots + scene.array.steering([access_point_deg]) @ waveform
    return og.Trial(og.observe(snapshots, scene.num_sources + 1, scene.array), scene.doas_deg)
