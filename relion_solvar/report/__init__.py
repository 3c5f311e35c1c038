"""The PDF log and the interactive page."""
