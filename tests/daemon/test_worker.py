import threading

import numpy as np
import pytest

from pmu.daemon.worker import Worker
from pmu.pipeline import Pipeline
from tests.daemon.clients import wait_for
from tests.signals import blocks, cosines, times, voltage_plan

SAMPLES = cosines(100, 2 * np.pi * 50 * times(1000, 30))


def test_a_stuck_worker_refuses_blocks_instead_of_waiting():
    unstuck, reports = threading.Event(), []

    def publish(report):
        unstuck.wait()
        reports.append(report)

    worker = Worker(Pipeline(voltage_plan(50)).spectrum, publish)
    taken = [worker.offer(block) for block in blocks(SAMPLES, 1000, 20)]
    unstuck.set()
    worker.close()
    assert 600 <= sum(taken) < 620
    np.testing.assert_allclose([report.rms for report in reports], 100, rtol=1e-4)


def test_a_failure_reaches_the_frame_thread():
    worker = Worker(Pipeline(voltage_plan(50, count=1)).spectrum, print)
    block = next(blocks(SAMPLES, 1000))
    with pytest.raises(RuntimeError, match="analysis thread has failed"):
        wait_for(lambda: worker.offer(block) is None)
