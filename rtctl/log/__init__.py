"""The HDF5 log of a run: its contents, writing, reading, integrity checks and export.

Start with `contents`, which defines what a log holds, and then `writer` and `reader`.
"""
