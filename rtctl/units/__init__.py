"""One grammar of units: strict for experiment and rig files, and lenient for records."""
