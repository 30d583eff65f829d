import pytest

from vox_backend.base.units import format_bytes


@pytest.mark.parametrize(
    ("size", "text"), [(999, "999 bytes"), (999.4 * 2**20, "999 MB"), (999.7 * 2**20, "0.976 GB")]
)
def test_a_size_has_three_digits_and_no_exponent(size, text):
    assert format_bytes(size) == text
