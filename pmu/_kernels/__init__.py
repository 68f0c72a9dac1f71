"""Compiled loops, built from `cext`. Their wrappers validate; they do not."""
