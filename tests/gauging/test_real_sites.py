import numpy as np

from tests.sites import real_site


def errors_mm(name):
    """Of the readings with a level, and of the good ones."""
    site = real_site(name)
    readings = [site.read(index) for index in range(len(site.bursts))]
    errors = [
        (1000 * abs(reading.level_m - level_m), reading.quality)
        for reading, level_m in zip(readings, site.levels_m, strict=True)
        if reading.level_m is not None
    ]
    return [error for error, _ in errors], [error for error, quality in errors if quality == "good"]


def test_a_board_in_a_tidal_creek_is_read_to_millimetres_by_day_and_night():
    given, good = errors_mm("marsh")
    assert len(given) >= 31
    assert len(good) >= 28
    assert np.mean(given) <= 4
    assert max(good) <= 15
