# A circular array, with three sources drawn anywhere around it.
title: A circular array
trials: 300
array: {type: uca, M: 9, spacing: 0.45}
sources: {K: 3, range: [0, 360], min_separation: 30}
snapshots: 100
grid: {N: 720}
sweep:
  snr_db: {from: -10, to: 20, step: 5}
methods:
  - sparse-ml
  - active-set
  - {name: music, refine: true}
  - {name: capon, refine: true}
