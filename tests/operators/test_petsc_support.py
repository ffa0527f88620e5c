import numpy as np
import pytest

from pda.errors import InputError
from pda.operators.petsc_support import check_scalars


@pytest.mark.parametrize("kind", [np.complex128, np.float32])
def test_a_sites_petsc_for_other_numbers_is_refused(kind):
    check_scalars(np.float64)
    with pytest.raises(InputError, match=f"built for {kind.__name__}"):
        check_scalars(kind)
