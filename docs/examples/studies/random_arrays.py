import numpy as np

import offgrid_cli as og


def simulate(scene, rng, aperture):
    array = og.Array(np.sort(rng.uniform(0, aperture, scene.array.size)))
    waveforms = np.linalg.pinv(scene.array.steering(scene.doas_deg)) @ scene.signal
    snapshots = array.steering(scene.doas_deg) @ waveforms + scene.noise
    return og.Trial(og.observe(snapshots, scene.num_sources, array), scene.doas_deg)


def inlier_error(estimate_deg, true_deg, limit_deg):
    errors = np.abs(estimate_deg - true_deg)
    inliers = errors[errors < limit_deg]
    return np.sqrt(np.mean(inliers**2)) if len(inliers) else None
