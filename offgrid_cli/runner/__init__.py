"""A plan in, a run folder out: the schedule, the workers and what they do."""
