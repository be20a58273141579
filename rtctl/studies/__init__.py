"""Sweeps and tunings: many simulations of one experiment, and never hardware."""
