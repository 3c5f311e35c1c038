"""The stages of the flex job."""
