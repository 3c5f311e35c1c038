"""Particles that do not show the molecule at their pose: judging them, and looking for a better one."""
