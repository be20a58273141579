"""The paper's studies, on rtctl's public API. Everything here is simulated, whatever RTCTL_RIG says."""
