"""The stages of the main job, and its checkpoints."""
