"""Methods for talkers in a room."""
