"""The Gaussian likelihood, and how to climb it."""
