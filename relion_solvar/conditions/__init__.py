"""Populations in each condition of an experiment, and the free energy along a motion. Nothing here reads an image."""
