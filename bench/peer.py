"""python bench/peer.py PEER FILE SEGMENTS: time one peer's main job, under a memory cap."""

import resource
import sys
import time
import warnings

import numpy as np

MEMORY = 8 << 30


def job(peer, y, x, w, segments):
    """A fit with 999 draws and bands for the curve and its derivative at 100 points."""
    points = np.linspace(x.min(), x.max(), 100)[:, None]
    if peer == "pynpiv":
        import npiv

        sizes = {"J_x_segments": segments, "K_w_segments": 4 * segments} if segments else {}
        return lambda: npiv.npiv(
            y, x[:, None], w[:, None], X_eval=points, boot_num=999, progress=False, **sizes
        )
    if peer == "moderndid":
        import moderndid

        sizes = {"j_x_segments": segments, "k_w_segments": 4 * segments} if segments else {}
        return lambda: moderndid.npiv(
            y, x[:, None], w[:, None], x_eval=points, boot_num=999, **sizes
        )
    from baselines import design
    from linearmodels.iv import IV2SLS

    return lambda: (
        IV2SLS(y, None, design(x, 3, segments).toarray(), design(w, 4, 4 * segments).toarray())
        .fit()
        .cov
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    call = job(sys.argv[1], *np.load(sys.argv[2]), int(sys.argv[3]))
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    times = []
    while len(times) < 3 and sum(times) < 8:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    print(min(times))
