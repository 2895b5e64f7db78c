"""The spaces that source locations lie in, each with its coordinates, distances, grid and peak finding."""
