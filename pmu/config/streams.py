"""The phasor streams that a configuration asks for."""

from dataclasses import dataclass, replace

from pmu.config.schema import C37118Table, Config, StreamTable, shared_port
from pmu.errors import InputError
from pmu.phasor.estimators import check_estimator
from pmu.plan import Plan
from pmu.quality.headlines import Headline, headlines


@dataclass(frozen=True)
class Stream:
    plan: Plan
    c37118: C37118Table
    analogs: tuple[Headline, ...]
    key: str  # the table that gives its port, for messages


def resolve_streams(config: Config, plan: Plan, sample_rate_hz: float) -> tuple[Stream, ...]:
    """One for each of `[[streams]]`, or else the one of `[station]`, whose plan is given."""
    shared, streams = config.outputs.c37118, []
    for number, entry in enumerate(config.streams or [StreamTable()], 1):
        key = f"streams[{number}]" if config.streams else "outputs.c37118"
        own_plan = replace(
            plan,
            frame_rate=entry.frame_rate or plan.frame_rate,
            performance_class=entry.performance_class or plan.performance_class,
            estimator=plan.estimator if entry.estimator is None else entry.estimator,
        )
        chosen_in = "station" if entry.estimator is None else key
        check_estimator(own_plan, sample_rate_hz, f"{chosen_in}.estimator")
        c37118 = C37118Table(
            enabled=shared.enabled,
            address=entry.address or shared.address,
            port=shared.port if entry.port is None else entry.port,
            idcode=entry.idcode or shared.idcode,
        )
        if entry.analogs is None:
            analogs = _analogs(shared.analogs, plan, "outputs.c37118")
        else:
            analogs = _analogs(entry.analogs, plan, key)
        streams.append(Stream(own_plan, c37118, analogs, key))
    _refuse_clashes(config, streams)
    return tuple(streams)


def _analogs(names: tuple[str, ...], plan: Plan, key: str) -> tuple[Headline, ...]:
    known = {headline.name: headline for headline in headlines(plan)}
    for name in names:
        if name not in known:
            owner = name.rpartition(".")[0]
            choices = [each.name for each in known.values() if each.owner == owner]
            choices = choices or [*dict.fromkeys(f"{each.owner}.*" for each in known.values())]
            raise InputError(
                f'{key}.analogs: no value is named "{name}"; expected {", ".join(choices)}'
            )
    return tuple(known[name] for name in names)


def _refuse_clashes(config: Config, streams: list[Stream]) -> None:
    idcodes: dict[int, str] = {}
    for stream in streams:
        idcode, key = stream.c37118.idcode, stream.key
        if (owner := idcodes.setdefault(idcode, key)) != key:
            raise InputError(f"{key}.idcode: {owner} already has {idcode}; each needs its own")
    others = {"outputs.zeromq": config.outputs.zeromq, "outputs.http": config.outputs.http}
    if clash := shared_port({**others, **{stream.key: stream.c37118 for stream in streams}}):
        owner, key, port = clash
        raise InputError(f"{key}.port: {owner} already has {port}; each needs its own")
