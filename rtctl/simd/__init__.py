"""Compiled code for many runs at once, one in each lane of the vector unit. docs/code.md has the method.

`listing` reads the LLVM code that numba has made of a function, and `flow` orders its blocks. `widening` follows the
tick through the runs' `image`, and writes it for vectors with `paths`, `instructions`, `storage`, `fields`, `writer`
and `values`. `code` compiles that and keeps it.
"""
