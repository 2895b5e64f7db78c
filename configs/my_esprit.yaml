# Your own estimator in MATLAB's language, in my_esprit.m. It needs GNU Octave.
title: My ESPRIT
trials: 500
array: {type: ula, M: 8}
sources: {doas: [13.2220, 28.6022], jitter: 0.25}
snapshots: 100
sweep:
  snr_db: {from: -10, to: 10, step: 2}
methods:
  - {name: mine, function: my_esprit.m, shift: 1}
  - esprit
  - sparse-ml
