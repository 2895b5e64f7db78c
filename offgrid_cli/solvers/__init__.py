"""Optimisation algorithms: matrices in, solutions out. They know nothing of configs or files."""
