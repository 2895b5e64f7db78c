# An imperfect array with saturating receivers. Each trial draws its K and its level of error.
array: {M: 16}
sources: {K_range: [1, 3], range: [-50, 50], min_separation: 10}
snapshots: 1
simulator: {function: "nonlinear_receivers.py:simulate", gain: 0.2, phase_deg: 10, saturation: 4}
sweep: {snr_db: [10, 30]}
methods: [sparse-ml, omp, {name: music, smooth: 10, refine: true}]
