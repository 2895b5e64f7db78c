# MUSIC and ESPRIT on 40 sensors, against the stored figures of Yangwei1999/ESPRITCode (GitHub).
# Their SNR is this one plus 16.02 dB. The score is the first source's MSE in π sin θ.
title: A large array, against published points
trials: 400
array: {M: 40}
snapshots: 80
grid: {N: 3600}
sweep:
  case:
    apart: {sources.doas: [0, 14.4775]}
    close: {sources.doas: [0, 1.146]}
  snr_db: [-20.02, -16.02, -12.02, -10.02, -6.02, -0.02, 3.98, 7.98, 11.98, 17.98]
methods:
  - {name: music, refine: true}
  - {name: esprit, fit: ls}
score: {measure: mse, unit: pi-sin, source: 0}
reference:
  - label: MUSIC, published
    method: music
    at: {case: apart, snr_db: &low [-20.02, -16.02, -12.02, -10.02, -6.02]}
    values: [1.86, 0.170, 3.39e-5, 1.82e-5, 5.13e-6]
  - label: ESPRIT, published
    method: esprit
    at: {case: apart, snr_db: *low}
    values: [1.95, 0.389, 1.58e-3, 5.25e-4, 7.59e-5]
  - label: MUSIC, published
    method: music
    at: {case: close, snr_db: &high [-0.02, 3.98, 7.98, 11.98, 17.98]}
    values: [2.19e-2, 3.72e-4, 5.75e-6, 1.29e-6, 2.14e-7]
  - label: ESPRIT, published
    method: esprit
    at: {case: close, snr_db: *high}
    values: [2.45e-4, 3.63e-5, 1.00e-5, 3.63e-6, 9.77e-7]
