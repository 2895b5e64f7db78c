"""The steering vectors of all the points of a grid: as a table, as an operator, or as the paper's dictionary."""
