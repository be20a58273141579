"""The HDF5 log: writing, reading and export. docs/log.md gives the format."""
