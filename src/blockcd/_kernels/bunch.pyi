from .halves import Halves

class Bunch:
    halves: Halves
