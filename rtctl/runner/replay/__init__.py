"""Recomputes a logged run, on its measurements or on its model."""
