# Your own simulator: in each trial some sensors fail, and the methods are told which.
title: Sensors that fail at random
trials: 300
array: {type: ula, M: 16}
sources: {doas: [-20, 10, 25], jitter: 0.25}
snapshots: 50
snr_db: 0
simulator: {function: "failing_sensors.py:simulate"}
sweep:
  simulator.failures: [0, 2, 4, 6, 8]
methods:
  - sparse-ml
  - {name: music, refine: true}
  - omp
