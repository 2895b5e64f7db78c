"""Recorded data: a path in, snapshots out. One file a format."""
