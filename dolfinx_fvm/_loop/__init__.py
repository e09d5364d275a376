"""The adaptive loop. `cycle.py` is the place to start reading."""
