"""Procedures that move the rig, each as a series of ordinary runs."""
