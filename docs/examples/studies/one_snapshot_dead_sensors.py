def simulate(scene, rng, failures):
    scene.snapshots[rng.choice(scene.array.size, failures, replace=False)] = 0
    return scene.snapshots
