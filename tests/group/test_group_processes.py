"""Two processes on the loopback interface, against one process."""

import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from support.group import SETTINGS, write_subjects

import boldjax

SUBJECTS = 5  # which divide evenly among neither processes nor devices
PASSES = 100
DEADLINE = 240


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_subjects(tmp_path_factory.mktemp("cohort"), SUBJECTS)


@pytest.fixture
def launch(folder):
    started = []

    def start(*flags, devices=1):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
        settings = {**SETTINGS, "iterations": PASSES, "tolerance": 0}
        command = [sys.executable, "-m", "boldjax", "group", "--subjects=subjects.tsv", "--out=out"]
        command += ["--tr=1", "--method=vb", "--no-report", "--processes=2", *flags]
        command += [
            f"--coordinator={coordinator}",
            *(f"--set={k}={v}" for k, v in settings.items()),
        ]
        environment = {
            **os.environ,
            "BOLDJAX_CHECKPOINT_SECONDS": "0",
            "JAX_NUM_CPU_DEVICES": str(devices),
            "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
            "JAX_PLATFORMS": "cpu",
        }
        for index in range(2):
            with (folder / f"{index}.log").open("w") as log:
                own = [*command, f"--process-id={index}"]
                started.append(subprocess.Popen(own, cwd=folder, env=environment, stderr=log))
        return started[-2:]

    yield start
    for process in started:
        process.kill()
        process.wait()


def test_a_fit_that_loses_a_process_fails_and_then_resumes_to_the_same_result(folder, launch):
    first, second = launch()
    checkpoint, deadline = folder / "out.checkpoint" / "progress.npz", time.monotonic() + DEADLINE
    while not checkpoint.exists() and first.poll() is None and time.monotonic() < deadline:
        time.sleep(0.005)
    second.kill()
    assert first.wait(DEADLINE) == 1
    assert "lost contact" in (folder / "0.log").read_text()
    assert checkpoint.exists()
    assert not (folder / "out").exists()

    assert [process.wait(DEADLINE) for process in launch("--resume", devices=2)] == [0, 0]
    assert "| 3/3" in (folder / "0.log").read_text(), "the first reads only its own subjects"
    shared = boldjax.load(folder / "out")
    alone = boldjax.fit_group(
        folder / "subjects.tsv",
        model=boldjax.Group(**SETTINGS),
        method=boldjax.VB(iterations=PASSES, tolerance=0),
        tr=1,
    )
    assert shared.diagnostics["elbo"] == pytest.approx(alone.diagnostics["elbo"], rel=1e-6)
    for one in alone.maps:
        np.testing.assert_allclose(
            shared.values(one.stat, one.name, one.subject), one.values, 1e-3, 1e-3
        )
