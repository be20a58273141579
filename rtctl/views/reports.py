"""Formats a table with a row of titles, as a comparison of logs and the studies' reports use."""

from rich.table import Table
from rich.text import Text

from rtctl.errors import printable




