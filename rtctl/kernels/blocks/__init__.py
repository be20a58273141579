"""The built-in blocks, one to a file."""
