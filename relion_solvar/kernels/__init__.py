"""Slicing and back-projection behind one interface."""
