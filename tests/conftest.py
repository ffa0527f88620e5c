import logging
import os

import pytest
from hypothesis import HealthCheck, settings

from pda.parallel.startup import prepare_process

prepare_process()
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")  # tests start more ranks than there are cores

settings.register_profile(
    "pda",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("pda")


@pytest.fixture(autouse=True)
def _plain_logger():
    """A command sets the logger's level for its whole process, which tests share."""

    logging.getLogger("pda").setLevel(logging.NOTSET)
