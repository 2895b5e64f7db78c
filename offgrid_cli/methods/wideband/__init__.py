"""Combining frequencies, and the methods that need several."""
