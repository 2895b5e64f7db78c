"""Estimators that users bring."""
