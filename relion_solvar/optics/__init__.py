"""Poses, CTF, aberrations and symmetry: RELION's image conventions."""
