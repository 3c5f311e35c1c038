"""Maps of states, their filters, and masks."""
