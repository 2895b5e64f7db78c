# One factor scales given errors of gain, phase and position, and a coupling that falls as c to the power k.
array: {M: 10}
sources: {doas: [31.5, 41.5]}
snapshots: 400
snr_db: 10
simulator: {function: "size_of_imperfections.py:simulate"}
sweep: {simulator.size: [0, 0.5, 1]}
methods: [sparse-ml, {name: music, refine: true}]
