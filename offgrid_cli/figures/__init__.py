"""A run folder in, pictures and a report out. Nothing here imports a solver or a user's code."""
