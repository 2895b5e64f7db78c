"""Figures of the summary's scores: against a swept key, and against the time of a solve."""
