# Your own simulator: one-bit data with a random threshold, which is called dither.
title: One-bit data with dither
trials: 300
array: {type: ula, M: 12}
sources: {doas: [-20, 25], powers_db: [0, -10], jitter: 0.25}
snapshots: 500
simulator: {function: "one_bit_dither.py:simulate"}
sweep:
  snr_db: {from: -5, to: 30, step: 5}
  simulator.dither: [0, 1.5]
methods:
  - sparse-ml
  - root-music
  - esprit
