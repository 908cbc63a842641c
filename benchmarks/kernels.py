"""Single methods on new policies, each against the tool that would otherwise do the job."""

from functools import partial

import baselines
import numpy as np
import references
import workloads as w
from measures import MILLION, Contest, Side, side, thiele
from scipy import linalg

import thiele as th


def against(expected):
    return lambda found: references.relative(np.asarray(found)[: len(expected)], expected)


def valuing(workload, count, **options):
    """Our side, and a maker of rival sides on the first so many of the same policies."""
    data = w.policies(count)
    ours = thiele(workload, "values", data, **options)
    return ours, lambda name, run, rows: side(name, workload, "values", run, w.first(data, rows))


def rated():
    import peers

    ours, rival = valuing("rated", MILLION)
    return Contest(
        ours,
        [
            (rival("SciPy DOP853", baselines.rated_scipy, 200), 5000),
            (rival("NumPy RK4", baselines.rated_numpy, 131_072), None),
            (rival("diffrax, sorted blocks", peers.rated_diffrax(), 32768), 50),
            (rival("diffrax, one vmap", peers.rated_diffrax(block=32768), 32768), None),
        ],
    )


def stiff():
    ours, rival = valuing("stiff", 30_000)
    return Contest(ours, [(rival("SciPy LSODA", baselines.stiff_lsoda, 40), 600)])


def expm(size=4, count=100_000, target=100):
    stack = w.generators(count, size)
    series = np.eye(size, dtype=np.longdouble) + 0 * stack[:50]
    for k in range(80, 0, -1):
        series = np.eye(size) + stack[:50].astype(np.longdouble) @ series / k
    error, some = against(series), count // 5
    return Contest(
        Side("thiele", partial(th.expm, stack, threads=1), count, error),
        [(Side("scipy.linalg.expm", partial(linalg.expm, stack[:some]), some, error), target)],
    )


def select():
    error, model = against(baselines.select_quad(1e-12)), w.falk()
    rival = Side("nested quad", baselines.select_quad, 1, error)
    return Contest(Side("thiele", partial(w.select, *model), 1, error), [(rival, 30)])


def select_cold():
    """The same, with the model built and compiled inside the timing."""
    warm = select()
    ours = Side("thiele", lambda: w.select(*w.falk()), 1, warm.ours.error)
    return Contest(ours, [(warm.rivals[0][0], None)])


def duration():
    import peers

    ours, rival = valuing("duration", 2000, rtol=1e-5)
    rivals = [(rival(f"jact, {n} steps", peers.duration_jact(n), 8), 50) for n in (500, 2000)]
    return Contest(ours, rivals)


def simulation():
    product, data, paths = w.rated(), w.policies(200), 10_000

    def error(losses):
        expected = sum(results.reserve for results in references.OF["rated"].results(data))
        return abs(losses.mean() / expected - 1)

    def ours():
        return th.risk.simulate(*product, data, paths, seed=1, threads=1).losses

    numpy = partial(baselines.simulate_numpy, data, paths)
    return Contest(
        Side("thiele", ours, 200 * paths, error),
        [(Side("NumPy, move to move", numpy, 200 * paths, error), None)],
    )


CASES = {
    "rated": rated,
    "stiff": stiff,
    "expm": expm,
    "expm8": partial(expm, 8, 50_000, None),
    "expm32": partial(expm, 32, 4000, None),
    "select": select,
    "select_cold": select_cold,
    "duration": duration,
    "simulation": simulation,
}
