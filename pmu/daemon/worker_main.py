"""The worker's process: a plan and then blocks in, records out, until its input ends."""

from pmu.daemon.child_main import answer, received, settle

_NICENESS = 5  # frames come first


def main() -> None:
    settle(_NICENESS)

    from pmu.core.records import Event
    from pmu.events.capture import Capturer
    from pmu.pipeline import Pipeline

    messages = received()
    if (opening := next(messages, None)) is None:
        return
    plan, energy, reach, most_waiting = opening
    stage, capturer = Pipeline(plan).quality, Capturer(reach)
    stage.energy.totals = energy
    for item, waiting in messages:
        if isinstance(item, list):
            [capturer.reach] = item
            continue
        stage.components = plan.quality.components and waiting <= most_waiting
        records = stage.process(item)
        events = [record for record in records if isinstance(record, Event)]
        answer([*records, *capturer.process(item, events, stage.open_since_ns)])
    records = stage.finish()
    answer([*records, *capturer.finish(each for each in records if isinstance(each, Event))])


if __name__ == "__main__":
    main()
