"""The fit of examples/bmi.py: how education moves the mode and the tail of body mass index."""

import pymc_cloglog as pc
from benchmarks import datasets, measures, report
from benchmarks.command import Options, main
from benchmarks.paper.summaries import interval
from benchmarks.samplers.ours import sample_model
from examples import bmi


def education(options: Options) -> None:
    """Body mass index of women by education, given income, age and race."""
    if options.bmi is None:
        raise SystemExit("Give the file with `--bmi`. docs/paper.md says where it is from.")
    X, y = datasets.meps_bmi(options.bmi)
    rows, settings = options.size(len(y), 300), options.settings(chains=2)
    model = bmi.build_model(X[:rows], y[:rows])
    idata = sample_model(model, settings).idata
    density, severe = bmi.by_education(idata, model, X[:rows])
    bmi.save_plot(density, "paper-bmi.png")
    mode, percent = density.idxmax("value"), 100 * severe
    report.note(f"{rows:,} women, {settings}.")
    report.header("years of education", "mode", f"% above {bmi.SEVERE_OBESITY}")
    for years in bmi.YEARS:
        report.row(years, *(interval(draws.sel(at=years), 1) for draws in (mode, percent)))
    *fewer, most = bmi.YEARS
    for years in fewer:
        changes = (draws.sel(at=most) - draws.sel(at=years) for draws in (mode, percent))
        report.row(f"{most} less {years}", *(interval(change, 1) for change in changes))
    rhats = (measures.worst_rhat(draws.values) for draws in (density, severe))
    report.note("Worst R-hat: {:.2f} of the densities, {:.2f} of the shares.".format(*rhats))
    report.note(str(pc.diagnose(idata, model=model)))


if __name__ == "__main__":
    main(__doc__, [education])
