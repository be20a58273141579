"""rtctl beside its peers, in interleaved rounds. docs/performance.md has the figures."""
