"""The flags: their declaration, parser, YAML file and manual."""
