"""Compiles annotated Python into machine code that the tick can call, and keeps it in a cache."""
