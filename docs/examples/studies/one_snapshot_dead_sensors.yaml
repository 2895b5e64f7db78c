# One snapshot, with sensors that fail at random. They give zeros, and the methods are not told.
array: {M: 20}
sources: {K: 2, range: [-30, 30], min_separation: 10}
snapshots: 1
snr_db: 20
simulator: {function: "one_snapshot_dead_sensors.py:simulate"}
sweep: {simulator.failures: [0, 3, 6]}
methods: [omp, iaa, bartlett]
