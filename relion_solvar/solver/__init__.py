"""Mean, components, poses and rank. Tensors in, tensors out."""
