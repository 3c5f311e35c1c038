"""A part of the molecule that moves as one body: where it is in each particle, and its map with the motion undone."""
