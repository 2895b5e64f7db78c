def simulate(scene, rng, dither):
    real, imaginary = rng.uniform(-dither, dither, (2, *scene.snapshots.shape))
    return scene.snapshots + real + 1j * imaginary
