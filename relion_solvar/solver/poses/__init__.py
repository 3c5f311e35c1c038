"""Poses beyond the steps of a pass: a global search, finer detail, and whether the new ones are better."""
