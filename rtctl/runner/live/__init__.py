"""Reaches a run while it lasts: live changes and the scope."""
