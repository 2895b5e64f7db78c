# The paper's figure 6: SDCO with and without continuation.
title: SDCO with and without continuation
seed: 1
trials: 1
array: {type: ula, M: 8, spacing: 0.5}
sources: {doas: [13.2220, 28.6022]}
snapshots: 100
grid: {N: 360, r: 0.25}
sweep:
  snr_db: [2]
record: {traces: 1}
methods:
  - {name: sdco, max_iter: 5000, tol: 0}
  - {name: sdco-ct, max_iter: 5000, tol: 0}
