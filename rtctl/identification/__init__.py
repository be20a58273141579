"""From a record or a frequency response to a plant model. Start at `identify.py`."""
