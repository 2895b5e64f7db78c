# Self-calibration: errors of position and gain from bounded, uniform laws.
array: {M: 16}
sources: {K: 3, range: [-60, 60], min_separation: 15}
snr_db: 20
simulator: {function: "uniform_array_errors.py:simulate", gain: 0.2}
sweep: {simulator.position: [0, 0.05, 0.1]}
methods: [sparse-ml, root-music]
