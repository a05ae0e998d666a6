"""Running the cases of a study."""

from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits
from tqdm import tqdm


def in_processes(function, jobs, workers):
    """`function` of each tuple of arguments, on one thread per process."""
    with ProcessPoolExecutor(workers, initializer=threadpool_limits, initargs=(1,)) as pool:
        results = pool.map(function, *zip(*jobs, strict=True))
        return list(tqdm(results, total=len(jobs), disable=None))
