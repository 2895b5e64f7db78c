"""Dotted keys, named cases, and the points that a sweep expands to."""
