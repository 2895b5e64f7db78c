# Direct augmentation and SPA on five sensors, against Chen and Rao (ICASSP 2025), read from their curves.
# They draw 100 sets of angles, and not uniformly; here every trial draws its own.
title: A sparse array, against published points
trials: 4000
array: {positions: [0, 0.5, 2, 3.5, 4.5]}
sources: {range: [-60, 60], min_separation: 4}
snapshots: 50
sweep:
  sources.K: [1, 6]
  snr_db: [0, 10, 20]
methods:
  - {name: root-music, label: Direct augmentation, coarray: direct}
  - spa
score: {measure: mse, unit: rad}
reference:
  - label: Direct augmentation, Chen and Rao
    method: Direct augmentation
    at: &points {sources.K: [1, 1, 1, 6, 6, 6], snr_db: [0, 10, 20, 0, 10, 20]}
    values: [3.46e-5, 2.67e-6, 2.61e-7, 0.0555, 0.0504, 0.0498]
  - label: SPA, Chen and Rao
    method: spa
    at: *points
    values: [3.67e-5, 2.88e-6, 2.85e-7, 0.0497, 0.0401, 0.0390]
