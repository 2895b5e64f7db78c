"""From YAML text to checked values, with the line that each came from."""
