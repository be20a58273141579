"""The built-in differentiators. Each sets `sample.velocity` from `sample.position`.

To add one, copy `lowpass.py`, and enter its `step` in `DIFFERENTIATORS`, in
`rtctl/kernels/__init__.py`. After missed ticks, `sample.dt` is longer than `sample.period`.
"""
