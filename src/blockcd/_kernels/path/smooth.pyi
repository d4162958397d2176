class SmoothPart:
    n_features: int
    n_outputs: int
    size: int
    is_quadratic: bool
    measures_all: bool

class Reader: ...
