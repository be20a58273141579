"""From YAML, as people write it, to validated models."""
