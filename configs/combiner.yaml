# Your own array response: 16 antennas behind an analog combiner that has only 7 outputs.
title: A random analog combiner
trials: 300
array:
  M: 16
  response: {function: "combiner.py:response", outputs: 7}
sources: {doas: [-20, 25], jitter: 0.25}
snapshots: 100
sweep:
  snr_db: {from: -10, to: 20, step: 5}
methods:
  - sparse-ml
  - active-set
  - {name: music, refine: true}
  - omp
