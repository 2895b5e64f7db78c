# The paper's figure 3: RMSE against SNR for every method of the paper.
title: RMSE against SNR
seed: 1
trials: 100
array: {type: ula, M: 8, spacing: 0.5}
sources: {doas: [13.2220, 28.6022]}
snapshots: 100
grid: {N: 360, r: 0.25}
sweep:
  snr_db: {from: -14, to: 10, step: 2}
methods: [cvx, cadmm, aspg-l1, aspg-l2, egt, sdco, sdco-ct, mlfbf, music]
