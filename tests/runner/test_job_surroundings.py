"""The log, the output nodes, and the share of the machine."""

import os
import tempfile
from pathlib import Path

import pytest
import starfile

from relion_solvar.errors import SolvarError
from relion_solvar.results.nodes import NODES_FILE, Node, NodeKind, write_nodes
from relion_solvar.runner.context import Job
from relion_solvar.runner.resources import allowed_cores, available_memory_bytes, cache_environment


def test_log_shows_stages_rare_progress_and_each_warning_once(tmp_path, capsys):
    now = 0.0
    job = Job(tmp_path, clock=lambda: now)
    with job.stage("Fitting"):
        for step in range(1, 31):
            now += 1
            job.progress(step / 30)
        job.warn("Few particles.")
        job.warn("Few particles.")
    assert capsys.readouterr().out.splitlines() == [
        "== Fitting",
        "   33% done, about 20 s left",
        "   66% done, about 10 s left",
        "WARNING: Few particles.",
        "   took 30 s",
    ]
    assert (job.stage_seconds, job.warnings) == ({"Fitting": 30}, ["Few particles."])


def test_a_slow_start_gives_no_estimate_and_does_not_enter_the_later_ones(tmp_path, capsys):
    now = 0.0
    job = Job(tmp_path, clock=lambda: now)
    with job.stage("Fitting"):
        for seconds, share in ((55, 0.01), (18, 0.1), (20, 0.2), (60, 0.5)):
            now += seconds
            job.progress(share, ", or less" * (share < 0.5))
    lines = [line.strip() for line in capsys.readouterr().out.splitlines()[1:-1]]
    assert lines == ["1% done", "10% done", "20% done, about 2.7 min left, or less", "50% done, about 100 s left"]


def test_failing_exit_callback_does_not_stop_the_rest(tmp_path):
    job = Job(tmp_path)
    job.at_exit((tmp_path / "cleaned").touch)
    job.at_exit((tmp_path / "absent").unlink)
    job.close()
    assert (tmp_path / "cleaned").exists()
    assert "absent" in job.warnings[0]


@pytest.mark.parametrize(
    ("pipeline", "expected"),
    [
        ("_rlnPipeLineProcessType #3", {"Type": 3}),
        ("# version 30001\n_rlnPipeLineProcessTypeLabel #3", {"TypeLabel": "ParticlesData.star.relion"}),
        ("# version 50001\n_rlnPipeLineProcessTypeLabel #3", {"TypeLabel": "ParticleGroupMetadata.star.relion"}),
        ("_rlnPipeLineJobCounter 1", {"Type": 3, "TypeLabel": "ParticleGroupMetadata.star.relion"}),
    ],
)
def test_nodes_are_in_the_dialect_of_the_project(tmp_path, pipeline, expected):
    (tmp_path / "default_pipeline.star").write_text(pipeline)
    particles = tmp_path / "my job/run_data.star"
    particles.parent.mkdir()
    particles.write_text("data_")
    write_nodes(particles.parent, [Node(particles, NodeKind.PARTICLES)], project=tmp_path)
    (row,) = starfile.read(particles.parent / NODES_FILE, always_dict=True)["output_nodes"].to_dict("records")
    assert row == {
        f"rlnPipeLineNode{key}": value for key, value in {"Name": "my job/run_data.star", **expected}.items()
    }


def test_half_map_node_needs_its_other_half(tmp_path):
    (tmp_path / "run_half1.mrc").write_text("map")
    with pytest.raises(SolvarError, match="run_half2.mrc is missing"):
        write_nodes(tmp_path, [Node(tmp_path / "run_half1.mrc", NodeKind.HALF_MAP)], project=tmp_path)
    assert not (tmp_path / NODES_FILE).exists()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/memory.max": "1048576", "job/step/memory.max": "max", "job/cpu.max": "50000 100000"}),
        (
            "5:memory:/job\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "1048576",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_limits_of_enclosing_cgroups_are_obeyed(tmp_path, membership, files):
    contents = {"proc/self/cgroup": membership} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (available_memory_bytes(tmp_path), allowed_cores(tmp_path)) == (2**20, 1)


def test_cache_falls_back_from_home_to_temporary_to_job_directory(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("MPLCONFIGDIR", "the user's own")
    (tmp_path / "unwritable").touch()

    def cache(home: str, temporary: str) -> Path:
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / home))
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / temporary))
        variables = cache_environment(tmp_path / "job")
        assert "MPLCONFIGDIR" not in variables
        return Path(variables["NUMBA_CACHE_DIR"]).relative_to(tmp_path)

    assert cache("home", "tmp") == Path("home/relion_solvar/numba")
    assert cache("unwritable", "tmp") == Path(f"tmp/relion_solvar-{os.getuid()}/numba")
    assert cache("unwritable", "unwritable") == Path("job/numba")
