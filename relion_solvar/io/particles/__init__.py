"""What a particle STAR file means, and its stacks."""
