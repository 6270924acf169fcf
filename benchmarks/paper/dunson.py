"""The fit of examples/dunson.py beside the truth. `benchmarks.density` repeats it over seeds."""

import numpy as np

import pymc_cloglog as pc
from benchmarks import measures, report
from benchmarks.command import Options, main
from benchmarks.samplers.ours import sample_model
from examples import dunson


def bands(options: Options) -> None:
    """Conditional densities in the simulation of Dunson, Pillai and Park (2007)."""
    x, y = dunson.simulate(options.size(500, 100))
    model, settings = dunson.build_model(x, y), options.settings()
    idata = sample_model(model, settings).idata
    dunson.plot_fit(idata, model, x, y).savefig("paper-dunson.png", dpi=80)
    report.note(f"{len(y)} rows, {settings}. Bands and R-hat where the truth is above 0.05.")
    report.header("percentile of x", "L1 error", "share inside the 95% band", "worst R-hat")
    for percentile in dunson.PERCENTILES:
        point = np.percentile(x, percentile)
        draws = pc.predict_density(idata, dunson.VALUES, {"x": [point]}, model=model).values[
            :, :, 0
        ]
        truth = dunson.true_density(point)
        bulk = truth > 0.05
        report.row(
            percentile,
            measures.l1_error(truth, draws.mean(axis=(0, 1)), dunson.VALUES),
            measures.coverage(draws[..., bulk], truth[bulk], 0.95),
            measures.worst_rhat(draws[..., bulk]),
        )


if __name__ == "__main__":
    main(__doc__, [bands])
