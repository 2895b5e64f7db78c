# Each trial draws the sensors' positions and the sources' powers. The score is an RMS error over the inliers.
array: {M: 16}
sources: {K: 3, range: [-60, 60], min_separation: 10, powers_db_range: [-10, 0]}
snapshots: 10
simulator: {function: "random_arrays.py:simulate", aperture: 8}
score: {function: "random_arrays.py:inlier_error", limit_deg: 5}
sweep: {snr_db: [5, 20]}
methods: [sparse-ml, nomp, sbl]
