# Two sources of white sound on a circle of eight microphones. Lengths are in metres.
title: Wideband sources on a circle
trials: 100
array: {type: uca, M: 8, radius: 0.05}
wideband: {band: [500, 4000], rate: 16000, frame: 256, speed: 343}
sources: {doas: [40, 100], jitter: 0.5}
snapshots: 50
sweep:
  snr_db: -20:5:15
methods:
  - sparse-ml
  - {name: active-set, weighted: true}
  - {name: music, label: Normalised MUSIC, combine: normalised, refine: true}
  - {name: srp-phat, refine: true}
  - {name: cssm, refine: true}
  - {name: waves, refine: true}
  - {name: tops, refine: true, band: [1500, 4000]}
