"""Two processes on the loopback interface, against one process."""

import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from support.group import PATTERNS, SETTINGS, write_subjects

import boldjax

SUBJECTS = 5  # which divide evenly among neither processes nor devices
PASSES = 40
DEADLINE = 240
VB = ["--method=vb", f"--set=iterations={PASSES}", "--set=tolerance=0"]


@pytest.fixture
def folder(tmp_path):
    return write_subjects(tmp_path, SUBJECTS)


@pytest.fixture
def launch(folder):
    started = []

    def start(*flags, devices=1, processes=2):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
        command = [sys.executable, "-m", "boldjax", "group", "--subjects=subjects.tsv", "--out=out"]
        command += ["--tr=1", "--no-report", f"--processes={processes}", *flags]
        command += [
            f"--coordinator={coordinator}",
            *(f"--set={k}={v}" for k, v in SETTINGS.items()),
        ]
        environment = {
            **os.environ,
            "BOLDJAX_CHECKPOINT_SECONDS": "0",
            "JAX_NUM_CPU_DEVICES": str(devices),
            "JAX_PLATFORMS": "cpu",
        }
        for index in range(processes):
            with (folder / f"{index}.log").open("w") as log:
                own = [*command, f"--process-id={index}"]
                started.append(subprocess.Popen(own, cwd=folder, env=environment, stderr=log))
        return started[-processes:]

    yield start
    for process in started:
        process.kill()
        process.wait()


def test_a_fit_that_loses_a_process_fails_and_then_resumes_to_the_same_result(folder, launch):
    first, second = launch(*VB)
    checkpoint, deadline = folder / "out.checkpoint" / "progress.npz", time.monotonic() + DEADLINE
    while not checkpoint.exists() and first.poll() is None and time.monotonic() < deadline:
        time.sleep(0.005)
    second.kill()
    assert first.wait(DEADLINE) == 1
    assert "lost contact" in (folder / "0.log").read_text()
    assert checkpoint.exists()
    assert not (folder / "out").exists()

    assert [process.wait(DEADLINE) for process in launch(*VB, "--resume", devices=2)] == [0, 0]
    assert "Reading: 3 of 3" in (folder / "0.log").read_text(), (
        "the first reads only its own subjects"
    )
    shared = boldjax.load(folder / "out")
    # Launched alike, since the compiler's optimisations change how float32 rounds.
    assert launch(*VB, "--overwrite", processes=1)[0].wait(DEADLINE) == 0
    alone = boldjax.load(folder / "out")
    assert shared.diagnostics["elbo"] == pytest.approx(alone.diagnostics["elbo"], rel=1e-9)
    for one in alone.maps:
        np.testing.assert_allclose(
            shared.values(one.stat, one.name, one.subject), one.values, 1e-5, 1e-5
        )


def test_stochastic_steps_in_two_processes_find_every_subjects_pattern(folder, launch):
    assert [one.wait(DEADLINE) for one in launch("--method=svi", "--set=steps=8")] == [0, 0]
    result = boldjax.load(folder / "out")
    for index in range(SUBJECTS):
        selected = result.values("active", subject=f"s{index}") > 0
        assert np.mean(selected == PATTERNS[index].ravel()) > 0.93
