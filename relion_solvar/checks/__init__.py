"""Whether the input makes sense. Each check refuses, warns through the job, or mends."""
