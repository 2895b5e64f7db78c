# A talker in a room, with interferers that are active for part of the time and are not scored.
array: {M: 12}
sources: {K: 1, range: [-50, 50]}
snapshots: 200
snr_db: 20
simulator: {function: "interference_rejection.py:simulate", absorption: 0.7}
score: {function: "interference_rejection.py:is_found"}
sweep: {simulator.interference: [0, 1]}
methods: [{name: bartlett, refine: true}, {name: music, refine: true}]
