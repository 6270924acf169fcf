"""Start-up, time per sweep, prediction, and growth of time and memory with the rows."""

from itertools import pairwise

from benchmarks import jobs, problems, report
from benchmarks.command import Options, main
from benchmarks.isolation import in_fresh_process
from benchmarks.samplers import OURS

TREES = 50
SWEEPS = 10


def startup(options: Options) -> None:
    """Start-up with warm caches."""
    report.note(
        "CPU time from starting Python to the end of a fit of 2 + 2 draws on 2,000 rows: imports, "
        "building and compiling. The first run fills the caches. The outcome is ordinal, but "
        "normal for bartz; pymc is a `pm.OrderedLogistic` regression under NUTS."
    )
    report.header("sampler", "first run, s", "warm, s")
    warm = {}
    for sampler in options.chosen(OURS, "pymc", "stochtree", "pymc-bart", "bartz"):
        problem = problems.normal(2000) if sampler == "bartz" else problems.ordinal(2000)
        first, warm[sampler] = (in_fresh_process(jobs.start_up, sampler, problem) for _ in range(2))
        report.row(sampler, first, warm[sampler])
    if {OURS, "pymc"} <= warm.keys():
        report.targets(report.at_most("start-up over pymc's", warm[OURS] / warm["pymc"], 1.5))


def sweep(options: Options) -> None:
    """Time per sweep."""
    rows = options.size(20_000, 2000)
    report.note(
        f"{rows:,} rows, {TREES} trees, {SWEEPS} sweeps per draw (pymc-bart: one, with a NUTS "
        "step). CPU time of tuning and kept draws, storing them included, without set-up or "
        "compilation. Memory is the peak of the whole process."
    )
    _sweep_table(options, problems.ordinal(rows), ["stochtree", "pymc-bart"], speed_up=80)
    _sweep_table(options, problems.normal(rows), ["bartz", "stochtree", "pymc-bart"], speed_up=2.5)


def _sweep_table(
    options: Options, problem: problems.Regression, peers: list[str], speed_up: float
) -> None:
    """Time each sampler; the target is a speed-up over the first of the peers."""
    settings = options.settings(chains=1, draws=15, trees=TREES, sweeps=SWEEPS)
    report.header(problem.outcome, "sweeps", "ms per sweep", "ns per row and tree", "peak MB")
    seconds = {}
    for sampler in options.chosen(OURS, *peers):
        cost = in_fresh_process(jobs.cost, sampler, problem, settings)
        sweeps = settings.total_draws * (1 if sampler == "pymc-bart" else SWEEPS)
        seconds[sampler] = each = cost.sampling_seconds / sweeps
        report.row(sampler, sweeps, 1e3 * each, 1e9 * each / len(problem.y) / TREES, cost.megabytes)
    if {OURS, peers[0]} <= seconds.keys():
        ratio = seconds[peers[0]] / seconds[OURS]
        report.targets(report.at_least(f"times faster than {peers[0]}", ratio, speed_up))


def prediction(options: Options) -> None:
    """Prediction."""
    settings = options.settings(chains=1, draws=200, trees=TREES)
    problem = problems.normal(options.size(2000, 200))
    new_X = problems.normal(options.size(10_000, 200), seed=1).X
    report.note(
        f"CPU time of the public call for all draws of a forest at {len(new_X):,} new rows, "
        f"without compilation. Normal outcome, {TREES} trees, {settings}."
    )
    report.header("sampler", "seconds", "ns per row, tree and draw")
    evaluations = len(new_X) * TREES * settings.chains * settings.draws
    seconds = {}
    for sampler in options.chosen(OURS, "stochtree", "pymc-bart", "bartz"):
        seconds[sampler] = in_fresh_process(jobs.prediction, sampler, problem, settings, new_X)
        report.row(sampler, seconds[sampler], 1e9 * seconds[sampler] / evaluations)
    if {OURS, "stochtree"} <= seconds.keys():
        ratio = seconds["stochtree"] / seconds[OURS]
        report.targets(report.at_least("times faster than stochtree", ratio, 10))


def growth(options: Options) -> None:
    """Time and memory as the rows grow."""
    if not options.chosen(OURS):
        return
    settings = options.settings(chains=1, draws=8, sweeps=SWEEPS, store=False)
    report.note(
        f"Ordinal benchmark, default trees, `store=False`, {SWEEPS} sweeps per draw, {settings}. "
        "CPU time of the draws alone; peak memory of the whole process, data included."
    )
    report.header("rows", "ms per sweep", "peak MB")
    costs = {}
    for rows in [10**power for power in range(3, options.size(6, 4) + 1)]:
        costs[rows] = cost = in_fresh_process(jobs.cost, OURS, problems.ordinal(rows), settings)
        per_sweep = cost.sampling_seconds / settings.total_draws / SWEEPS
        report.row(rows, 1e3 * per_sweep, cost.megabytes)
    ratios = {
        f"time, {more:,} over {fewer:,} rows": costs[more].sampling_seconds
        / costs[fewer].sampling_seconds
        for fewer, more in pairwise(costs)
    }
    report.targets(
        *(report.at_most(name, ratio, 12) for name, ratio in ratios.items()),
        report.at_most(f"peak MB at {max(costs):,} rows", costs[max(costs)].megabytes, 2000),
    )


PARTS = [startup, sweep, prediction, growth]

if __name__ == "__main__":
    main(__doc__, PARTS)
