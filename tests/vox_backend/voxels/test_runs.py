import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vox_backend.base.errors import MemoryLimitError
from vox_backend.voxels.runs import prefix_sums


@given(counts=st.lists(st.integers(0, 9) | st.integers(2**29, 2**31 - 1), max_size=9))
def test_prefix_sums_are_exact_or_refused_however_often_they_wrap(device, counts):
    if (total := sum(counts)) > 2**31 - 2**16:
        with pytest.raises(MemoryLimitError, match=f"{total:,}"):
            prefix_sums(device, device.upload(counts, np.int32))
    else:
        starts, found = prefix_sums(device, device.upload(counts, np.int32))
        expected = np.cumsum([0, *counts], dtype=np.int64)
        assert (device.download(starts).tolist(), found) == (expected.tolist(), total)
