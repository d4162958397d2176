"""Writes PLINK 1 file sets by the published format."""

import numpy as np

import blockcd as bc


def write_plink(prefix, calls, bim=None, fam=None):
    """Write counts, with NaN for a missing call, and read them back. `bim` and `fam` are lists of lines."""
    write_bed(prefix, calls)
    n, d = calls.shape
    bim = bim or [f"1 rs{j} 0 {j + 1} A G" for j in range(d)]
    fam = fam or [f"f s{i} 0 0 1 -9" for i in range(n)]
    prefix.with_suffix(".bim").write_text("\n".join(bim) + "\n")
    prefix.with_suffix(".fam").write_text("\n".join(fam) + "\n")
    return bc.read_plink(prefix)


def write_bed(prefix, calls):
    n, d = calls.shape
    codes = np.zeros((d, -(-n // 4) * 4), int)
    codes[:, :n] = np.select([calls.T == 2, calls.T == 1, calls.T == 0], [0, 2, 3], 1)
    packed = codes.reshape(d, -1, 4) @ [1, 4, 16, 64]
    prefix.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + packed.astype(np.uint8).tobytes())
