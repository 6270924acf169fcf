import psutil
import pytest

from pymc_cloglog.data.memory import BLOCK_NUMBERS, blocks, require_memory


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


def test_blocks_cover_every_item_once():
    assert blocks(5, BLOCK_NUMBERS / 2) == [slice(0, 2), slice(2, 4), slice(4, 5)]
    assert blocks(2, 9 * BLOCK_NUMBERS) == [slice(0, 1), slice(1, 2)]
    assert blocks(0, 1) == []
