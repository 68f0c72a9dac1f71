"""Finds drivers through entry points, so that `pmu` imports none of them by name."""

from importlib.metadata import entry_points
from typing import Any

from pmu.driver import Context, Source
from pmu.errors import InputError
from pmu.formats.toml import convert


def open_source(table: dict[str, Any], context: Context) -> Source:
    """Build the source that the `[source]` table describes."""
    settings = dict(table)
    name = settings.pop("driver", "simulated")
    installed = {point.name: point for point in entry_points(group="pmu.drivers")}
    if not isinstance(name, str) or name not in installed:
        allowed = " or ".join(f'"{known}"' for known in sorted(installed))
        raise InputError(f'source.driver: "{name}" is not installed; expected {allowed}')
    try:
        driver: type[Source] = installed[name].load()
    except ImportError as error:
        raise InputError(f'source.driver: "{name}" cannot be loaded: {error}') from None
    return driver(convert(settings, driver.Settings, "source"), context)
