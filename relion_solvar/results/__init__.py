"""A job directory: its names and records, written and opened again."""
