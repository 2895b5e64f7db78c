"""The run folder on disk, in each of its versions."""
