# Each source's MSE, against Wang and Nehorai's (2017) formulas as morriswmz/doatools.py (GitHub) evaluates them.
# The formulas are asymptotic, so this simulates 1,000 snapshots, and their values for 100 are divided by ten.
title: The analytical MSE of MUSIC
trials: 4000
sources: {doas: [-60, -25, 10, 45], powers: [1, 2, 3, 2]}
snapshots: 1000
sampling: covariance
sweep:
  case:
    line of 12: {array: {M: 12}}
    nested: {array: {type: nested, levels: [3, 3]}, methods.music.coarray: true}
methods:
  - {name: music, refine: true}
score: {measure: mse, unit: rad, each_source: true}
reference:
  - label: Wang and Nehorai
    method: music
    at: {case: line of 12, source: [0, 1, 2, 3]}
    values: [1.585e-6, 2.312e-7, 1.303e-7, 3.850e-7]
  - label: Wang and Nehorai
    method: music
    at: {case: nested, source: [0, 1, 2, 3]}
    values: [4.412e-5, 2.354e-6, 1.524e-6, 5.517e-6]
