"""Trials out to other programs, as files."""
