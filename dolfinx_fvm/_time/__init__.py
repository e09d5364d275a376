"""Runs in time. `march.py` is the place to start reading."""
