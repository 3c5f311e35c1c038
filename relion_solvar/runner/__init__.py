"""RELION's protocol, the supervisor and its workers. Imports no numerical library."""
