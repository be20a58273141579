"""Linux's side of `rtctl.system`. What offline work needs of it also serves macOS."""
