"""Finds a plant's terms and their values in a record, or in a table of its frequency response. Start at `search.py`."""
