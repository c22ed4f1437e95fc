"""Splitting text into tokens and n-grams."""
