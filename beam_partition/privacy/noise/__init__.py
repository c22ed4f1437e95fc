"""Noise that is added to counts: its scale, its optimal shape, and the privacy cost of rounding errors."""
