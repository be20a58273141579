"""Each sets `sample.velocity`."""
