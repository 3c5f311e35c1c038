"""What the latents say: states, densities, paths, outliers and confounds."""
