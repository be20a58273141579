"""Reads tables in text: CSV and the like, and LabVIEW's format.

`delimited.read_delimited` leads through the steps. `cleanup` rewrites the lines as plain rows,
`rows` finds their delimiter and layout, `heading` and `settings` read what stands above them, and
`body` parses a column when it is asked for. `multi_signal` splits files that hold several tables.
"""
