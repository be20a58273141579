"""Reaches a run while it lasts: live changes (`rtctl set`) and the scope.

A change goes from the `client`, over a `link`, to the `server` in the run's supervisor, where
`retuning` checks it and hands it to the loop. The scope reads the ring through `feeds`.
"""
