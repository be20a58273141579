"""Metrics, identification and design."""
