"""The physics of a simulated rig: amplifiers, plants, sensors and their faults.

The `sim` and `hil` drivers and the rehearsal run on it. Read it in this order:

    options     the keys of a simulated rig
    blueprint   checks them, and builds the record that is simulated
    rig         that record, and one step of the whole rig
    stepped     the `read` and `write` that the tick calls
    carriage    the equations of one axis. A new term of the plant goes here
    friction    its friction laws

`sensors`, `converters` and `faults` turn a true position into a reading. A plant that stands behind
several axes is a `shared_plant`, which `linear_plant` or `runge_kutta` integrates. `estimates`
derives figures for the guards and the rehearsal, and `packing` lays the rig out in memory.
"""
