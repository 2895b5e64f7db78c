# Co-array methods on a line whose sensors are also displaced across it.
array: {type: nested, M: 8}
sources: {center: 0, separation: 12, K: 9}
snapshots: 1000
simulator: {function: "errors_off_the_axis.py:simulate"}
sweep: {simulator.std: [0, 0.02, 0.05]}
methods: [{name: coarray-music, refine: true}, sparse-ml]
