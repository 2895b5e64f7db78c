# The paper's figures 7 and 8: reconstruction error against iteration.
title: Reconstruction error against iteration
seed: 1
trials: 100
array: {type: ula, M: 8, spacing: 0.5}
sources: {doas: [13.2220, 28.6022]}
snapshots: 100
grid: {N: 360, r: 0.25}
sweep:
  snr_db: [0, 2]
record: {traces: 100}
methods:
  - {name: cadmm, <<: &every_step {max_iter: 2000, tol: 0}}
  - {name: mlfbf, <<: *every_step}
  - {name: aspg-l1, <<: *every_step}
  - {name: aspg-l2, <<: *every_step}
  - {name: egt, <<: *every_step}
  - {name: sdco-ct, <<: *every_step}
