"""Arrays, grids, signals, dictionaries and bounds: the physics, with no estimator in it."""
