"""One grammar of units: strict for experiment and rig files, and lenient for records.

`symbols` is the table of units and prefixes, and `grammar` is the parser. `quantities` reads the
value of a key whose unit is fixed, and `dimensions` works out the units of blocks and signals.
The table is rtctl's own because unit libraries hold 1 Hz and 1 rad/s to be equal.
"""
