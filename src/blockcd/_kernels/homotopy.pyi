from .._util.types import Floats

def leave_out(
    tableau: Floats,
    curvatures: Floats,
    start: Floats,
    limits: Floats,
    rates: Floats,
    reaches: Floats,
    slopes: Floats,
    bends: Floats,
    most: int,
) -> Floats: ...
