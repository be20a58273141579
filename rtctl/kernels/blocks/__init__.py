"""The built-in blocks, which an experiment wires into a signal-flow graph.

To add one, copy `derivative.py`: a `BlockOptions` class with its YAML keys and the unit of its
output, its records, and a `step` function under `@block`. Then enter that function in `BLOCKS`, in
`rtctl/kernels/__init__.py`. `common.py` has the usual ports, and keys for limits.

Every filter and every signal is a block already, through `linear.py` and `source.py`.
"""
