"""The user's own parts of a study: a simulator, an array response and a score."""
