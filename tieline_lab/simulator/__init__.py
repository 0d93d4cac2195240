"""Simulated plant: physics, the registers in front of it, and the clock that drives it."""
