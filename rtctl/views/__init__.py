"""Presents results: tables and progress on the terminal, figures, and the scope's window."""
