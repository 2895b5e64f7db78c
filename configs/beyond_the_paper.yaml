# The exact solver and maximum likelihood, against the paper's methods and the field's baselines.
title: Beyond the paper
seed: 1
trials: 100
array: {type: ula, M: 8, spacing: 0.5}
sources: {doas: [13.2220, 28.6022]}
snapshots: 100
grid: {N: 360, r: 0.25}
sweep:
  snr_db: [-10, -5, 0, 10, 20]
  sources.doas: [[13.222, 28.6022], [13.222, 17.3]]
methods:
  - sparse-ml
  - active-set
  - cvx
  - aspg-l1
  - {name: music, refine: true}
  - root-music
  - {name: esprit, weighted: true}
  - {name: capon, refine: true}
  - {name: bartlett, refine: true}
  - spice
  - sbl
  - ogsbi
  - l1-svd
