"""The paper's off-grid group lasso, by each of its solvers."""
