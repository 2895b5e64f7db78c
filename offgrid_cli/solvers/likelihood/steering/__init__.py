"""How the search steers the array. Only these files know its response. Start reading at `geometry.py`."""
