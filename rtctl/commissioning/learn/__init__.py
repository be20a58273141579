"""Iterative learning of the feed-forward of a repeated motion. Start at `procedure.py`."""
