"""logfile.pdf and its pages."""
