"""A program that interrupts its own work with real signals, and prints what each one raised."""

import os
import signal
import sys
import threading
import time

import numpy as np

import bayes_mberglg as mb
from bayes_mberglg.likelihood.conditional import from_panels
from bayes_mberglg.likelihood.intercept import laplace_kernel, quadrature
from bayes_mberglg.likelihood.intercept.independent import Rows
from tests.samples import FORMULA, simulated


def interrupt(work, delay):
    """The name of the exception that a SIGINT raises while the work is repeated."""
    timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
    deadline = time.monotonic() + delay + 120
    try:
        timer.start()
        while time.monotonic() < deadline:
            work()
    except BaseException as error:
        timer.join()
        return type(error).__name__
    return "nothing"


def running():
    """Interrupt fits of 100,000 rows, and kernels that return one array or several."""
    data, rng = simulated(1, 20_000), np.random.default_rng(1)
    models = [
        mb.Model(FORMULA, data),
        mb.Model(FORMULA, data, link="logit", random_effect="normal"),
    ]
    rows = Rows(rng.normal(size=10_000), np.ones(10_000), np.ones(10_000)), np.arange(10_001)
    works = [
        *(model.fit for model in models),
        lambda: quadrature.loglik(0, *rows, 1.0, 0.5),
        lambda: laplace_kernel.loglik(0, *rows, 1.0),
        lambda: from_panels.effects(0, *rows, 1.0, 0.5, np.full(1, 0.5)),
    ]
    for threads in "1", "2":
        os.environ["OMP_NUM_THREADS"] = threads
        for work in works:
            work()
            print(*(interrupt(work, delay) for delay in rng.uniform(0.005, 0.06, 4)))


def compiling():
    """Interrupt the first fit ever at several points, and then let it finish."""
    model = mb.Model(FORMULA, simulated(1), link="logit", random_effect="normal")
    print(*(interrupt(model.fit, delay) for delay in np.linspace(0.1, 1.2, 10)))
    print(model.fit().llf)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    {"running": running, "compiling": compiling}[sys.argv[1]]()
    # Python would exit as interrupted if a signal ever landed in an exec(), although it was caught.
    sys.stdout.flush()
    os._exit(0)
