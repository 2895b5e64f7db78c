# Your own simulator and score: a strong interferer, which the methods must fit but which is not scored.
title: An interferer that is not scored
trials: 300
array: {type: ula, M: 10}
sources: {doas: [-10, 20], jitter: 0.25}
snapshots: 100
snr_db: 0
simulator: {function: "interferer.py:simulate"}
score: {function: "interferer.py:both_found", within_deg: 1}
sweep:
  simulator.power_db: {from: -10, to: 40, step: 10}
methods:
  - sparse-ml
  - root-music
  - {name: capon, refine: true}
  - {name: bartlett, refine: true}
