"""The physics of a simulated rig: amplifiers, plants, sensors and their faults."""
