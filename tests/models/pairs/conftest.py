import pytest

from tests.support.worlds import settings_for, simulated


@pytest.fixture(scope="session")
def model():
    return settings_for("pairs", timescales=["1s", "4m"], horizons=["5m"]).model().example()


@pytest.fixture
def mail(model):
    """With ties in time, and messages to oneself."""
    (columns,) = simulated(model, 1, 1_000, grid_s=1.0)
    columns["peer"][::17] = columns["key"][::17]
    return columns
