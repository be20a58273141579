"""Small numerical tools whose results have the same bits on every processor."""
