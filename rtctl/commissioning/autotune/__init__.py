"""From a rough rig file to a verified controller. `procedure.py` has the steps."""
