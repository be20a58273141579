"""Rigs and experiments as frozen, typed, picklable values in SI units.

`rtctl.config` builds them from files, and everything else works on them and never sees YAML.

    Experiment        rate, duration, blocks, expectations, and the wired `Layout`
      Task            for each axis: signals (`SignalChoice`) and kernels (`KernelChoice`)
      Rig             further channels, the shared plant, the `DriverChoice`
        Axis          the plant's model, its uncertainty, the limits and the transfer

Code varies a value by making a changed copy. These functions also restore its invariants:

- `Experiment.of` and `Experiment.with_task` check the tasks and wire them.
- `Rig.with_axis` derives the default limits again, as after a change of the model.
- `simulated_rig.on_model` puts a simulation of the model in place of any driver.
- `variation.varied` changes single numbers of a rig that is simulated already.

An impossible value raises `FieldError`, which names its key; whoever read the file adds the
line. `resolved()` gives a value's resolved form: the keys of a file that would load as the same
value, with the defaults written out. Logs store that form.
"""
