"""Device drivers, one file each, found through the `pmu.drivers` entry points."""
