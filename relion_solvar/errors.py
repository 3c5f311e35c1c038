"""The error that a user can act on."""


class SolvarError(Exception):
    """A failure whose message names the file, the cause and the remedy. Shown without a traceback."""
