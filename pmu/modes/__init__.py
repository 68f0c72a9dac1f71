"""Electromechanical oscillation modes from phasor data. `docs/modes.md` has the method."""
