"""What the data support: how many components, how wide a band, and how small a change."""
