"""Combining frequencies."""
