"""The records that computations return, and their files."""
