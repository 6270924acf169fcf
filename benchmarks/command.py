"""The command line that the benchmark scripts share."""

import argparse
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.samplers import OURS, Settings

PEERS = (
    "stochtree",
    "pymc-bart",
    "bartz",
    "pymc",
    "scikit-survival",
    "statsmodels",
    "ngboost",
    "catboost",
    "boosting",
)
WITH_STAGES, MIXTURE = "stages", "mixture"
QUICK_DRAWS = 10


@dataclass(frozen=True)
class Options:
    """What the command line asks of every part."""

    samplers: Sequence[str]
    quick: bool
    chains: int | None
    draws: int | None
    depression: Path | None
    bmi: Path | None
    uci: Path | None
    small: Path | None
    splits: int | None
    against: Path | None
    sets: Sequence[str] | None
    jobs: int

    def chosen(self, *samplers: str) -> list[str]:
        """Keep those of a part's samplers that were asked for."""
        return [sampler for sampler in samplers if sampler in self.samplers]

    def size(self, full: int, quick: int) -> int:
        """Choose between the real size of a problem and that of a smoke run."""
        return quick if self.quick else full

    def settings(
        self,
        chains: int = 4,
        draws: int = 1000,
        *,
        trees: int | None = None,
        sweeps: int | None = None,
        store: bool = True,
    ) -> Settings:
        """Return a part's settings, with the command line's overrides."""
        if self.quick:
            chains, draws = min(chains, 2), min(draws, QUICK_DRAWS)
        return Settings(self.chains or chains, self.draws or draws, trees, sweeps, store)


type Part = Callable[[Options], None]


def main(description: str, parts: Sequence[Part]) -> None:
    """Run the parts named on the command line. One that fails does not stop the others."""
    by_name = {part.__name__: part for part in parts}
    arguments = vars(_parser(description, by_name).parse_args())
    names = arguments.pop("parts")
    options = Options(**arguments)
    if options.quick:
        print("Smoke run: the figures mean nothing.")
    failed = [name for name in names if not _succeeds(by_name[name], options)]
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


def _parser(description: str, parts: dict[str, Part]) -> argparse.ArgumentParser:
    summaries = [f"  {name}: {str(part.__doc__).splitlines()[0]}" for name, part in parts.items()]
    parser = argparse.ArgumentParser(
        description=description,
        epilog="\n".join(["parts:", *summaries]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    samplers = [OURS, WITH_STAGES, MIXTURE, *PEERS]
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--samplers", nargs="+", choices=samplers, default=samplers)
    parser.add_argument("--quick", action="store_true", help="a smoke run on tiny problems")
    parser.add_argument("--chains", type=int, help="override each part's number of chains")
    parser.add_argument("--draws", type=int, help="override the kept and the tuning draws")
    parser.add_argument("--depression", type=Path, help="the MEPS depression data, as .rds or .csv")
    parser.add_argument("--bmi", type=Path, help="the MEPS 2011 data, as .rds or .csv")
    parser.add_argument("--uci", type=Path, help="the folder of the UCI regression data")
    parser.add_argument("--small", type=Path, help="the folder of Linero and Yang's ten tables")
    parser.add_argument("--splits", type=int, help="override the number of UCI splits")
    parser.add_argument("--against", type=Path, help="another checkout, to compare with")
    parser.add_argument("--sets", nargs="+", help="the data sets or models to fit, by name")
    parser.add_argument("--jobs", type=int, default=1, help="likelihoods to fit at once")
    return parser


def _succeeds(part: Part, options: Options) -> bool:
    print(f"\n## {str(part.__doc__).splitlines()[0].rstrip('.')}", flush=True)
    start = time.perf_counter()
    try:
        part(options)
    except Exception:
        traceback.print_exc()
        return False
    print(f"\nPart `{part.__name__}` took {time.perf_counter() - start:.0f} s.", flush=True)
    return True
