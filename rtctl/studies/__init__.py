"""Work made of several runs or steps: identification, design, prediction, sweeps and tuning."""
