"""Angles in, scores out."""
