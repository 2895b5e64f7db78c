"""Simulated data: sources, faults of the array, noise, and their random streams."""
