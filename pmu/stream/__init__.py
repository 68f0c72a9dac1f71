"""Blocks of samples, and what every stage needs to hold and resample them."""
