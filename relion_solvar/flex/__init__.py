"""A molecule that bends or has several moving parts, as overlapping rigid patches. Opens no file."""
