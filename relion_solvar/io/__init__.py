"""STAR, MRC and stored results, in and out. Knows files, not mathematics."""
