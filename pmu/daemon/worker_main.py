"""The worker's process: a plan and then blocks in, records out, until its input ends."""

import os
import pickle
import signal
import sys
from contextlib import suppress

_NICENESS = 5  # frames come first


def main() -> None:
    # systemd signals every process of the unit. This one must outlast the daemon's last block.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # a daemon that was killed needs no results
    os.nice(_NICENESS)

    from pmu.pipeline import Pipeline

    source, sink = sys.stdin.buffer, sys.stdout.buffer
    with suppress(EOFError):
        plan, energy = pickle.load(source)
        stage = Pipeline(plan).quality
        if energy is not None:  # from the process before
            stage.energy.totals = energy
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                block, behind = pickle.load(source)
                stage.components = plan.quality.components and not behind
                sink.writelines(map(pickle.dumps, stage.process(block)))
                sink.flush()
        sink.writelines(map(pickle.dumps, stage.finish()))
        sink.flush()


if __name__ == "__main__":
    main()
