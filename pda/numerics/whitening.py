"""The misfits of predicted readings with independent errors, in one pass where NumPy takes two."""

from pda.numerics.arrays import Floats
from pda.numerics.compiled import njit


@njit(cache=True, error_model="numpy")
def to_misfits(predicted: Floats, values: Floats, errors: Floats) -> None:
    """Replace each row (m,) by (row − values) / errors."""
    if not predicted.shape[1] == len(values) == len(errors):
        raise ValueError("the predictions, values and errors are not of the same readings")
    for i in range(len(predicted)):
        row = predicted[i]
        for j in range(len(row)):
            row[j] = (row[j] - values[j]) / errors[j]
