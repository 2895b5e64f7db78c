# Eight sources on a nested array of six sensors.
title: More sources than sensors
trials: 300
array: {type: nested, M: 6}
sources: {doas: [-56, -40, -24, -8, 8, 24, 40, 56], jitter: 0.25}
snapshots: 500
sweep:
  snr_db: {from: -15, to: 15, step: 5}
record: {spectra: 1}
methods:
  - sparse-ml
  - active-set
  - spice
  - {name: coarray-music, refine: true}
