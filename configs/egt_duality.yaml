# The paper's figure 5: EGT's primal and dual values.
title: Primal and dual values of EGT
seed: 1
trials: 1
array: {type: ula, M: 8, spacing: 0.5}
sources: {doas: [13.2220, 28.6022]}
snapshots: 100
grid: {N: 360, r: 0.25}
sweep:
  snr_db: [0]
record: {traces: 1}
methods:
  - {name: egt, label: "EGT, L1 reformulation", max_iter: 20000, tol: 0}
  - {name: egt, label: "EGT, L2 reformulation", reformulation: l2, max_iter: 20000, tol: 0}
