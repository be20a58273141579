"""Files of named arrays: MATLAB's, NumPy's and HDF5. Each is read as a tree, in which `signals` finds the columns."""
