"""Warnings about a model that is probably not what the user meant."""
