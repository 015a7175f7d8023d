import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gpsample_torch.cli import main
from gpsample_torch.cli.ranks import patient_threads

from ..reference import ROOT, child_environment


def statuses(scenario, size, folder):
    command = [sys.executable, "-m", "tests.runtime.one_rank", scenario, str(folder / "store")]
    ranks = [
        subprocess.Popen([*command, str(rank), str(size)], cwd=ROOT, env=child_environment()) for rank in range(size)
    ]
    try:
        return [process.wait(300) for process in ranks]
    finally:
        for process in ranks:
            process.kill()


@pytest.mark.parametrize("size", [2, 3])
def test_ranks_share_certified_draws_and_gradients(size, tmp_path):
    assert statuses("agree", size, tmp_path) == [0] * size


def test_ranks_on_different_cards_make_one_plan(tmp_path):
    assert statuses("mixed_cards", 2, tmp_path) == [0, 0]


def test_a_dead_rank_is_an_error_for_the_others(tmp_path):
    assert statuses("die", 3, tmp_path) == [0, 7, 0]


@pytest.mark.skipif(not hasattr(os, "SCHED_BATCH") or os.sched_getscheduler(0) != os.SCHED_OTHER, reason="needs Linux")
def test_only_the_new_threads_stay_patient():
    with ThreadPoolExecutor(1) as pool:
        with patient_threads():
            pool.submit(int).result()
        assert pool.submit(os.sched_getscheduler, 0).result() == os.SCHED_BATCH
    assert os.sched_getscheduler(0) == os.SCHED_OTHER


def test_torchrun(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    command = "sample -n 700 --dim 2 --kernel matern32 --noise 0.01 --method ciq --seed 3 --out"
    arguments = [*launcher.split(), "-m", "gpsample_torch", *command.split(), str(tmp_path / "two.npy")]
    subprocess.run([sys.executable, *arguments], env=child_environment(), check=True, timeout=200)
    assert json.loads((tmp_path / "two.npy.json").read_text())["settings"]["ranks"] == 2
    assert main(["validate", str(tmp_path / "two.npy")]) == 0
    main([*command.split(), str(tmp_path / "one.npy")])
    assert np.array_equal(np.load(tmp_path / "two.npy")[:, :2], np.load(tmp_path / "one.npy")[:, :2])
