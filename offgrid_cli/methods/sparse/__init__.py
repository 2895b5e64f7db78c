"""The sparse baselines, which fit powers on a grid."""
