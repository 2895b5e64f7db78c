# Gridless refinement, scored by an RMSE in which each error is capped at 10°.
array: {M: 20}
sources: {doas: [-3, 2, 50], jitter: 0.5}
snapshots: 30
sweep: {snr_db: [-10, 0, 10]}
score: {measure: rmse, cap_deg: 10}
methods: [sparse-ml, nomp, sbl, omp]
