# Probability of resolution against the separation of two sources.
title: Resolution against separation
trials: 500
array: {type: ula, M: 8}
sources: {center: 15, K: 2, jitter: 0.25}
snapshots: 100
snr_db: 5
sweep:
  sources.separation: {from: 1, to: 12, step: 1}
methods:
  - sparse-ml
  - active-set
  - root-music
  - {name: music, refine: true}
  - {name: capon, refine: true}
