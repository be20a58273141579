"""The built-in controllers. Each sets `sample.control` from the error e = position - reference.

To add one, copy `pid.py`: a `Gains` record, whose fields are the YAML keys, a `State` record, whose
fields are logged, and a `step` function under `@kernel`. Then enter that function in `CONTROLLERS`,
in `rtctl/kernels/__init__.py`. `chosm.py` shows keys that differ from the gains.
"""
