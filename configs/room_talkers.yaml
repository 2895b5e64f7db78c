# Your own simulator: two talkers in a room with echoes. It needs `pip install pyroomacoustics`.
title: Talkers in a room
trials: 30
array: {type: uca, M: 7, radius: 0.04}
sources: {K: 2, range: [0, 360], min_separation: 40}
wideband: {band: [1000, 7000], rate: 16000, frame: 256}
snapshots: 500
snr_db: 30
simulator: {function: "room_talkers.py:simulate"}
score: {measure: mae, cap_deg: 20}
sweep:
  simulator.reverberation_s: [0.2, 0.3, 0.4]
methods:
  - direct-path
  - srp-phat
  - {name: music, refine: true}
  - cssm
  - tops
