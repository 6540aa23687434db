import os
import subprocess
import sys

import pytest

# The first to start is the first to end, so the second finds BLAS already limited.
SCRIPT = """
import threading
import scipy.linalg
from threadpoolctl import threadpool_info
from bayes_mberglg._util.parallel import spread

def show():
    print(max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"))

def work(arrived, awaited):
    task = lambda _: (arrived.set(), awaited.wait(60))
    list(spread(task, [0], n_jobs=1, progressbar=False, label=""))

first_in, second_in, first_out = (threading.Event() for _ in range(3))
show()
first = threading.Thread(target=lambda: (work(first_in, second_in), first_out.set()))
first.start()
first_in.wait(60)
show()
work(second_in, first_out)
first.join()
show()
"""


@pytest.mark.skipif(os.cpu_count() == 1, reason="BLAS has one thread anyway")
def test_work_that_overlaps_in_two_threads_leaves_blas_as_it_was():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True)
    assert done.stdout.split() == [b"2", b"1", b"2"], done.stderr
