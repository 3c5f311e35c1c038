"""The text of STAR files."""
