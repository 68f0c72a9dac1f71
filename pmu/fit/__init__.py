"""Fits the disturbance model to a recorded waveform. `docs/fit.md` has the method."""
