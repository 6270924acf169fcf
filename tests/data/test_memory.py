import psutil
import pytest

from pymc_cloglog.data import memory, require_memory


def test_the_error_gives_the_size_and_the_cure():
    require_memory(20e6, "The draws", "Use fewer.")
    with pytest.raises(MemoryError, match=r"The draws would need 1,000,000.0 GB.*Use fewer\."):
        require_memory(10**15, "The draws", "Use fewer.")


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="no address-space limit here")
def test_an_address_space_limit_counts():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 10**8, before[1]))
    try:
        require_memory(20e6, "The draws", "")
        with pytest.raises(MemoryError, match="200 MB"):
            require_memory(200e6, "The draws", "")
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)


@pytest.mark.parametrize(
    ("controller", "limit", "usage", "cache"),
    [
        ("", "memory.max", "memory.current", "inactive_file"),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    ],
)
def test_a_parent_cgroup_limit_counts(tmp_path, monkeypatch, controller, limit, usage, cache):
    parent = tmp_path / controller / "jobs"
    (parent / "mine").mkdir(parents=True)
    (parent / "mine" / limit).write_text("max\n")
    (parent / limit).write_text("100000000\n")
    (parent / usage).write_text("90000000\n")
    (parent / "memory.stat").write_text(f"{cache} 20000000\n")
    (tmp_path / "own").write_text(f"0:{controller}:/jobs/mine\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    with pytest.raises(MemoryError, match="30 MB is available"):
        require_memory(40e6, "The draws", "")
