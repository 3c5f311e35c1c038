"""The stages of the domain job."""
