"""RELION 5's tomographic particles, each stored as a 2D stack of its tilts. Start at `reading.py`."""
