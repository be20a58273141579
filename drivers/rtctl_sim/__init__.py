"""The simulated rig: stepped with the loop (`sim`), or free-running in a process of its own (`hil`)."""
