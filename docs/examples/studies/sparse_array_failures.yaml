# A sparse array that loses a sensor, with K drawn in each trial.
array: {type: mra, M: 8}
sources: {K_range: [1, 5], range: [-60, 60], min_separation: 8}
simulator: {function: "sparse_array_failures.py:simulate", failures: 1}
sweep: {snr_db: [-5, 10]}
methods: [sparse-ml, active-set, {name: music, refine: true}]
