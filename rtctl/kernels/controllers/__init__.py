"""Each sets `sample.control`."""
