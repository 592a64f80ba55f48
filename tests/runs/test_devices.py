"""JAX fixes its devices at first use, so each count needs a process of its own."""

import socket

import pytest
from jax._src.clusters import ClusterEnv

import jaxfa
from jaxfa.cli import hardware
from tests.commands import MODEL, RUN, call, spawn, wait

# No count of devices here divides 101.
LINE = f"{RUN} --clones 101 --json"


def assert_right(done, devices):
    assert done.status == 0, done.err
    assert done.rows
    for row in done.rows:
        exact = jaxfa.exact.solve(MODEL, row["s"])
        assert (row["settings"]["clones"], row["settings"]["devices"]) == (101, devices)
        assert abs(row["scgf"] - exact.scgf) < 4 * row["scgf_error"]
        assert abs(row["mean"] - exact.mean) < 4 * row["mean_error"]


@pytest.mark.long
def test_a_population_is_sharded_over_four_devices():
    done = wait(spawn(f"{LINE} --s -0.2 --devices 4"))
    assert_right(done, 4)


@pytest.mark.long
def test_points_are_spread_over_two_devices_and_share_a_checkpoint(tmp_path):
    done = wait(spawn(f"{LINE} --s -0.2 0.01 -0.2 --devices 2 --checkpoint {tmp_path} --out {tmp_path}/scan.nc"))
    assert_right(done, 2)
    assert done.rows[0]["scgf"] != done.rows[2]["scgf"]
    assert call(f"show {tmp_path}/scan.nc --json").out == done.out


IN_CONTEXTS = """
import sys, threading, jax, jax.numpy as jnp, jaxfa
from jaxfa.runs import session

def run_point(engine, described, journal, name, teach):
    teach(None)
    both.wait(60)
    made = jnp.zeros(1)
    sys.stdout.write(f"{made.dtype} {made.device.id} {engine.mesh.devices.item().id} ")
    both.wait(60)
    raise SystemExit

jax.config.update("jax_num_cpu_devices", 2)
session.run_point, session.count_cores, both = run_point, lambda: 2, threading.Barrier(2)
with jax.enable_x64(True), jax.default_device(jax.devices()[1]):
    jaxfa.scan(jaxfa.FredricksonAndersen(6), [-0.1, 0.1], key=jax.random.key(0), control="off", progress=False)
"""


def test_the_threads_of_a_scan_keep_the_caller_s_precision_and_default_device():
    done = wait(spawn("", program=("-c", IN_CONTEXTS)))
    assert done.status == 0 and done.out.split() == ["float64", "1", "1"] * 2, done


def on_two_hosts(line):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    processes = [spawn(f"{line} --distributed {rank}/2@127.0.0.1:{port}") for rank in (0, 1)]
    try:
        return [wait(process) for process in processes]
    finally:
        processes[1].kill()


@pytest.mark.long
def test_two_hosts_share_a_population_and_one_writes(tmp_path):
    files = f"--checkpoint {tmp_path} --out {tmp_path}/scan.nc"
    first, second = on_two_hosts(f"{LINE} --control domain --s -0.2 {files}")
    assert_right(first, 2)
    assert (second.status, second.out) == (0, "")
    assert call(f"show {tmp_path}/scan.nc --json").out == first.out


@pytest.mark.long
def test_a_path_that_the_first_host_refuses_stops_the_other(tmp_path):
    first, second = on_two_hosts(f"{LINE} --s -0.2 --out {tmp_path}/absent/scan.nc")
    assert first.status == second.status == 2
    assert "--out" in first.err and "--out" not in second.err


def test_slurm_is_the_only_cluster_that_is_looked_for(monkeypatch):
    asked, updates = {}, {}
    nodes = {"SLURM_STEP_NODELIST": "node[07-09]", "SLURMD_NODENAME": "node07"}
    monkeypatch.setattr(hardware.os, "environ", dict.fromkeys(hardware.SLURM_VARIABLES, "2") | nodes)
    monkeypatch.setattr(hardware, "_reserve_stdout", lambda: None)
    monkeypatch.setattr("jax.distributed.initialize", asked.update)
    monkeypatch.setattr("jax.config.update", updates.__setitem__)
    hardware.prepare_devices(6, "slurm")
    # It listens just where JAX makes the other hosts call.
    called = ClusterEnv.auto_detect_unset_distributed_params(None, None, None, None, "slurm", 1)[0]
    assert asked == {"coordinator_bind_address": called, "cluster_detection_method": "slurm"}
    assert called.startswith("node07:") and updates["jax_num_cpu_devices"] == 3


def test_the_command_leaves_xla_its_threads_with_which_a_gpu_compiles(monkeypatch):
    monkeypatch.setattr(hardware.os, "environ", environment := {})
    hardware.prepare_devices(None, None)
    assert "PJRT_NPROC" not in environment
