import functools
import json
import os
import pathlib
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest

from jaxsde_adapt._results import storage
from tests.sampling import worker


def start(*arguments):
    root = pathlib.Path(__file__).parents[2]
    # Without proxy settings, nothing leaves the loopback interface.
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    return subprocess.Popen(
        [sys.executable, "-m", "tests.sampling.worker", *map(str, arguments)],
        cwd=root,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@functools.cache
def on_one_device():
    result = worker.run()
    return [result.value, result.error, *worker.derivatives(None)], list(result.plan.samples)


def assert_as_on_one_device(process, devices):
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    report = json.loads(output.splitlines()[-1])
    numbers, samples = on_one_device()
    assert (report["devices"], report["samples"]) == (devices, samples)
    np.testing.assert_allclose(report["numbers"], numbers, rtol=1e-7)
    return errors


@pytest.mark.parametrize("devices", [2, 3])
@pytest.mark.slow
@pytest.mark.study_for("2")
def test_the_count_of_devices_changes_nothing(devices, tmp_path):
    assert_as_on_one_device(start(devices, tmp_path / "run.json"), devices)


@pytest.mark.slow
def test_two_processes_agree_and_only_one_prints_and_writes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start(1, tmp_path / f"{rank}.json", rank, port) for rank in (0, 1)]
    try:
        printed = ["%|" in assert_as_on_one_device(process, 2) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert printed == [True, False]
    assert [path.name for path in tmp_path.iterdir()] == ["0.json"]


@pytest.mark.slow
def test_a_run_killed_with_sigkill_resumes_to_the_unbroken_result(tmp_path):
    path = tmp_path / "run.json"
    process = start("crash", path)
    process.communicate(timeout=300)
    assert process.returncode == -signal.SIGKILL
    (value, error, *_), samples = on_one_device()
    assert 4096 < sum(tally.moments.samples for tally in storage.read(path).tallies) < sum(samples)
    resumed = worker.run(checkpoint=path)
    assert list(resumed.plan.samples) == samples
    np.testing.assert_allclose([resumed.value, resumed.error], [value, error], rtol=1e-9)
