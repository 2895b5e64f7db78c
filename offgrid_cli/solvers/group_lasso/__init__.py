"""The paper's three problems over the cones, and their solvers."""
