"""Tune a real panel from readings of the received power."""
