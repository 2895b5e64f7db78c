# RMSE against the number of snapshots, at two SNRs, with angles that favour no grid.
title: RMSE against snapshots
trials: 500
array: {type: ula, M: 8}
sources: {doas: [13.2220, 28.6022], jitter: 1}
sweep:
  snapshots: [5, 10, 20, 50, 100, 200, 500, 1000]
  snr_db: [0, 10]
methods: [sparse-ml, active-set, root-music, esprit]
