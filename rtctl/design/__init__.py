"""The `design` and `sensitivity` commands: gains from a plant model, and what they achieve."""
