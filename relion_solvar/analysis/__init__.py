"""Latents, states, trajectories and outliers."""
