"""Options, RELION's protocol, checkpoints and the stages in order."""
