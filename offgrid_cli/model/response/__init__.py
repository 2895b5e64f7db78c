"""How an array responds to a source: the steering vectors, and the structure that fast methods can rely on."""
