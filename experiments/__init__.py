"""The paper's studies, on rtctl's public API. All are simulated, whatever RTCTL_RIG says."""
