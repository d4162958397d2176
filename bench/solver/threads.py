"""Times blockcd on one thread and on two, in turns, at its default tolerance.

python bench threads [CASE ...]
"""

import argparse
import time
from statistics import median

from cases import select
from entrants import blockcd
from threadpoolctl import threadpool_limits

CASES = ["enet-small", "enet-II", "logistic-I", "tall-path", "tall-logistic", "wide-path", "text-lasso"]
CASES += ["large-enet-II", "large-logistic-I"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, metavar="CASE", help="names from any suite of race.py")
    for name, recipe in select(parser.parse_args().cases, "core", None).items():
        case = recipe()
        times: dict[int, list[float]] = {1: [], 2: []}
        while len(times[1]) < 3 or sum(times[1]) < 2:
            for count, seconds in times.items():
                with threadpool_limits(count):
                    start = time.perf_counter()
                    blockcd(case, None)
                    seconds.append(time.perf_counter() - start)
        gain = median(one / two for one, two in zip(*times.values(), strict=True))
        print(f"{name:18} {min(times[1]):8.3g} s {min(times[2]):8.3g} s {gain:6.2f}x", flush=True)


if __name__ == "__main__":
    main()
