"""Trials from a file in the layout of `offgrid export --truth`."""
