import numpy as np
import pytest

from caei.market.numeric.arrays import first_by, ordered_by


@pytest.mark.parametrize("seed", range(30))
def test_the_quick_sorts_agree_with_numpys(seed):
    rng = np.random.default_rng(seed)
    spans = rng.choice([1, 2, 50, 2**20], 3)
    keys = [rng.integers(0, n, 2000) * rng.choice([1, -1]) for n in spans]
    keys = [(key, key / 7, key > 0)[rng.integers(3)] for key in keys]
    expected, count = np.lexsort(keys[::-1]), rng.choice([1, 8, 700])
    assert ordered_by(*keys).tolist() == expected.tolist()
    assert first_by(count, *keys).tolist() == expected[:count].tolist()
