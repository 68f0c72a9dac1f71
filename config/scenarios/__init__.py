"""The shipped scenarios, installed as `pmu._scenarios`."""
