"""Linear theory of the sampled loop: one plant model, one PID and one Nyquist test."""
