"""Closures, ODEs, steady states and the exact master equation. Shares no code with the engine."""
