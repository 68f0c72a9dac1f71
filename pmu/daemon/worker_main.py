"""The worker's process: a plan and then blocks in, records out, until its input ends."""

from pmu.daemon.child_main import answer, received, settle

_NICENESS = 5  # frames come first


def main() -> None:
    settle(_NICENESS)

    from pmu.pipeline import Pipeline

    messages = received()
    if (opening := next(messages, None)) is None:
        return
    plan, energy, most_waiting = opening
    stage = Pipeline(plan).quality
    if energy is not None:  # from the process before
        stage.energy.totals = energy
    for block, waiting in messages:
        stage.components = plan.quality.components and waiting <= most_waiting
        answer(stage.process(block))
    answer(stage.finish())


if __name__ == "__main__":
    main()
