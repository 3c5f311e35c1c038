"""A symmetric molecule's subunits: their states, the patterns that those form, and whether they cooperate."""
