"""Reads files of named arrays: MATLAB's, NumPy's and HDF5.

Each format's reader gives a `tree` of the same few kinds of node, in which `signals` finds the
columns.
"""
