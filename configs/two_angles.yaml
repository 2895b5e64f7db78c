# Azimuth and elevation on a 4 × 4 rectangle. The sources are drawn evenly over the sky above 20°.
title: Two angles on a rectangle
trials: 100
array: {type: ura, shape: [4, 4]}
sources: {K: 3, elevation_range: [20, 90], min_separation: 25}
snapshots: 100
sweep:
  snr_db: -15:5:20
record: {spectra: 1}
methods:
  - sparse-ml
  - {name: active-set, weighted: true}
  - {name: music, refine: true}
  - {name: capon, refine: true}
  - {name: bartlett, refine: true}
  - esprit
