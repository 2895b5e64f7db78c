# Methods that assume a free field, in a room with more and more echoes and a fixed interferer.
array: {M: 9}
sources: {K: 1, range: [-30, 50]}
snapshots: 100
snr_db: 20
simulator: {function: "room_mismatch.py:simulate", interferer_deg: -60}
score: {function: "room_mismatch.py:absolute_error"}
sweep: {simulator.absorption: [0.9, 0.5]}
methods: [{name: bartlett, refine: true}, {name: capon, refine: true}, sparse-ml]
