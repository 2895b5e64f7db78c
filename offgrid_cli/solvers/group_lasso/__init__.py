"""The paper's three problems over the cones, and their solvers.

Each fits the data y by G x. x = (s, p) holds a power s_i and an offset term p_i for each of N grid points, where
p_i / s_i is the source's distance from the grid point. Group i is the pair (s_i, p_i). It must lie in the cone
|p_i| ≤ r s_i, which keeps that distance within r. ‖x‖₂,₁ is the sum of the groups' Euclidean norms.
"""
