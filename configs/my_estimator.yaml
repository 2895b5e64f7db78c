# Your own estimator, in my_estimator.py, against two built-in ones.
title: My estimator
trials: 500
array: {type: ula, M: 8}
sources: {doas: [13.2220, 28.6022], jitter: 0.25}
snapshots: 100
sweep:
  snr_db: {from: -10, to: 10, step: 2}
methods:
  - {name: mine, function: "my_estimator.py:estimate", order: 2}
  - music
  - sparse-ml
