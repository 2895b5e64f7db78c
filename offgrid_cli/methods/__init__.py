"""Estimators: an observation in, angles out. One file a method, listed in `registry`."""
