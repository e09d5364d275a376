"""A finished level or step of a run, on disk. docs/checkpoints.md describes the format."""
