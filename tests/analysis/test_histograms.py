import numpy as np
import pytest

from letplan.analysis.histograms import MAX_STEPS, round_levels, volume_percent


def test_volume_is_the_share_at_or_above_each_level():
    values = np.random.default_rng(0).gamma(2, 10, 500)
    levels = round_levels(values.max())
    assert volume_percent(values, levels) == pytest.approx([100 * np.mean(values >= at) for at in levels])


def test_a_voxel_a_rounding_error_under_a_level_reaches_it():
    values = np.array([0.0, 59.9, 60 - 1e-9, 60.0])
    assert volume_percent(values, np.array([0.0, 60.0, 60.1])).tolist() == [100, 50, 0]


@pytest.mark.parametrize("top", [0.0, 3e-7, 0.9, 5.0, 59.9999999, 60.0, 100.0, 100.01, 7e5])
def test_levels_are_round_and_span_every_value(top):
    levels = round_levels(top)
    assert levels[0] == 0 and len(levels) <= MAX_STEPS + 2
    assert f"{levels[1]:.3e}"[:5] in ("1.000", "2.000", "5.000")
    assert np.diff(levels) == pytest.approx(levels[1])
    assert volume_percent(np.array([top]), levels)[-2:].tolist() == [100, 0]
