"""Check the tests themselves: plant a fault in a copy of the package, and see whether one fails.

    python -m benchmarks.planted             every fault
    python -m benchmarks.planted transport   those whose name holds this text

A fault is one plausible slip in an estimate, a standard error, a flag or a plan. The pinned numbers
are never consulted, since they notice any change and cannot tell right from wrong.
"""

import contextlib
import multiprocessing
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import click
import pytest

ROOT = Path(__file__).resolve().parents[1]
#: Imported once, and not again for each fault.
_LIBRARIES = ["dask.array", "distributed", "numba", "scipy.stats", "xarray"]


class Fault(NamedTuple):
    name: str
    file: str  #: Under sdpd_dask/.
    old: str  #: It occurs exactly once in the file.
    new: str
    tests: str  #: The test files that should catch it. "gaps" stands for test_gaps.py.

    def files(self, tree: Path) -> list[Path]:
        return [next(tree.glob(f"tests/*/test_{name}.py")) for name in self.tests.split()]


# fmt: off
FAULTS = [Fault(*row) for row in [
    ("quadratic: σ² doubled at gappy locations", "models/stationary/kernels/entrywise_moments.py",
     "lambda1_se, sigma2, is_strong)", "lambda1_se, 2 * sigma2, is_strong)", "calibration"),
    ("quadratic: λ1's error halved at gappy locations",
     "models/stationary/kernels/entrywise_moments.py",
     "Precision(lambda0_se, lambda1_se,", "Precision(lambda0_se, lambda1_se / 2,", "calibration"),
    ("quadratic: λ0's error doubled at gappy locations",
     "models/stationary/kernels/entrywise_moments.py",
     "Precision(lambda0_se,", "Precision(2 * lambda0_se,", "calibration"),
    ("quadratic: the worse root is taken", "models/stationary/kernels/section3.py",
     "is_second = moments.", "is_second = ~moments.", "stationary"),
    ("quadratic: λ1 gets λ0's error", "models/stationary/kernels/section3.py",
     "precision.lambda1_se", "precision.lambda0_se", "stationary"),
    ("quadratic: complex roots are not flagged", "models/stationary/kernels/section3.py",
     "ROOTS.where(candidates.complex)", "ROOTS.where(False)", "stationary"),
    ("quadratic: weak instruments are not flagged", "models/stationary/kernels/section3.py",
     "~(regular & precision.is_strong)", "~regular", "stationary"),
    ("quadratic: λ1 under −1 is not flagged", "models/stationary/kernels/section3.py",
     "np.abs(lambda1) >= 1", "lambda1 >= 1", "flags"),
    ("thresholded: σ² is the variance of z", "models/stationary/kernels/matrix_moments.py",
     "variance * (1 - lambda1**2)", "variance", "calibration"),
    ("thresholded: the level is halved", "models/stationary/covariances.py",
     "lag), level, rows", "lag), level / 2, rows", "unknown_weights"),
    ("thresholded: n_obs counts times, not pairs", "models/stationary/covariances.py",
     "(seen[:, 1:] & seen[:, :-1]).sum", "seen.sum", "unknown_weights"),
    ("efficient: λ0's error doubled", "models/stationary/efficient.py",
     "    rejected = np", '    found["lambda0_se"] *= 2\n    rejected = np', "efficient"),
    ("efficient: λ1's error halved", "models/stationary/efficient.py",
     "    rejected = np", '    found["lambda1_se"] /= 2\n    rejected = np', "calibration"),
    ("efficient: σ² is a standard deviation", "models/stationary/efficient.py",
     "    rejected = np", '    found["sigma2"] **= 0.5\n    rejected = np', "calibration"),
    ("efficient: the interval reaches too high", "models/stationary/efficient.py",
     "    rejected = np", '    found["lambda0_upper"] += found["lambda0_se"]\n    rejected = np',
     "calibration"),
    ("efficient: a sign in the instrument h1", "models/stationary/efficient.py",
     "values[rows] - lambda1", "values[rows] + lambda1", "efficient"),
    ("efficient: rejected at 10%", "models/stationary/efficient.py",
     '"overid_p"] < REJECTION_LEVEL', '"overid_p"] < 0.1', "calibration"),
    ("stationary covariates: errors 40% too large", "models/stationary/kernels/covariates.py",
     "np.sqrt(found *", "np.sqrt(2 * found *", "covariates"),
    ("stationary covariates: β's error ignores λ's", "models/stationary/kernels/covariates.py",
     "(on_x.inverse - slopes @ jacobian.mT @ on_lambdas)", "on_x.inverse", "covariates"),
    ("stationary covariates: σ² before the covariates", "models/stationary/kernels/covariates.py",
     "squares / pairs", "quadratic_form(products[:, :4, :4], w) / pairs", "calibration"),
    ("stationary covariates: the test never rejects", "models/stationary/kernels/covariates.py",
     "np.maximum(least, 0) * freedom / spare", "np.maximum(least, 0) / spare", "calibration"),
    ("stationary covariates: weak is not flagged", "models/stationary/kernels/covariates.py",
     "WEAK.where(~strong)", "WEAK.where(~regular)", "flags"),
    ("generalized: errors lack σ²", "models/generalized/kernels/yule_walker.py",
     "sigma2[:, None] * spread", "spread", "generalized"),
    ("generalized, all: the sandwich lacks a K", "models/generalized/kernels/yule_walker.py",
     "weighted @ weighted.mT", "weighted @ columns[:, 1:].mT", "generalized"),
    ("generalized, local: least squares, not IV", "models/generalized/kernels/yule_walker.py",
     "products - local.on_all.residual[:, :4, :4]", "products", "generalized"),
    ("generalized: a 99% interval", "models/generalized/kernels/weak_instruments.py",
     "SIZE = 0.05", "SIZE = 0.01", "intervals"),
    ("generalized: an 85% interval", "models/generalized/kernels/weak_instruments.py",
     "SIZE = 0.05", "SIZE = 0.15", "intervals"),
    ("generalized: the test has a degree too many",
     "models/generalized/kernels/weak_instruments.py",
     "self.k > 1, self.k - 1,", "self.k > 1, self.k,", "intervals"),
    ("generalized: first-stage F is not divided by k",
     "models/generalized/kernels/weak_instruments.py",
     "gain * self.freedom / self.k", "gain * self.freedom", "intervals"),
    ("generalized: above the interval is not flagged", "models/generalized/kernels/estimates.py",
     "(lambda0 < lower) | (lambda0 > upper)", "lambda0 < lower", "intervals"),
    ("generalized: nonstationary is read from λ2", "models/generalized/kernels/estimates.py",
     "np.abs(values[:, 1]) >= 1", "np.abs(values[:, 2]) >= 1", "flags"),
    ("generalized: errors doubled at gappy locations", "models/generalized/kernels/through_gaps.py",
     "as_estimates(found,", "as_estimates(found._replace(variances=4 * found.variances),", "gaps"),
    ("generalized: intervals ignore the gaps' noise", "models/generalized/kernels/through_gaps.py",
     "local.freedom / inflation", "local.freedom", "calibration"),
    ("generalized covariates: errors 30% too small",
     "models/generalized/kernels/weak_instruments.py",
     "found *= (self.pairs", "found *= (0.5 * self.pairs", "covariates"),
    ("generalized covariates: β's error is λ2's", "models/generalized/kernels/estimates.py",
     '"beta_se": errors[:, 3:]', '"beta_se": errors[:, 2:-1]', "covariates"),
    ("likelihood: λ0's error 40% too large", "models/generalized/likelihood.py",
     "np.sqrt(variance)", "np.sqrt(2 * variance)", "intervals"),
    ("likelihood: other errors ignore λ0's", "models/generalized/likelihood.py",
     " ** 2 + added[:, columns])", " ** 2)", "intervals"),
    ("likelihood: shared shocks are left in", "models/generalized/likelihood.py",
     "np.ones(run.steps), shocks]", "np.ones(run.steps), 0 * shocks]", "intervals"),
    ("transport: errors tripled at gappy locations", "models/transport/estimator.py",
     "        is_unresolved = np.zeros(",
     '        for name in (name for name in maps if name.endswith("_se")):\n'
     "            maps[name][own.pairs < tile.usable_steps] *= 3\n"
     "        is_unresolved = np.zeros(", "calibration"),
    ("transport: σ² doubled at gappy locations", "models/transport/estimator.py",
     "        # Scattered gaps leave",
     '        form["sigma2"][own.pairs < tile.usable_steps] *= 2\n        # Scattered gaps leave',
     "calibration"),
    ("transport: errors 50% too large", "models/transport/kernels/regression.py",
     "influence)) * scale", "influence)) * scale * 1.5", "calibration"),
    ("transport: the scores are not pooled", "models/transport/estimator.py",
     "_pooled(tile, fit.scores_sent, scores.of_sides, self.rounds)", "scores.of_sides",
     "calibration"),
    ("transport: memory's error ignores the sides'", "models/transport/kernels/maps.py",
     "scores.of_own.mT - on_sums[:, len(moves) :]", "scores.of_own.mT", "calibration"),
    ("transport: velocity is not divided by memory", "models/transport/kernels/maps.py",
     "value = value / lasting", "value = value + 0 * lasting", "calibration"),
    ("transport: velocity's error ignores memory", "models/transport/kernels/maps.py",
     "(influence - value[:, None] * on_memory) / lasting[:, None]", "influence", "calibration"),
    ("transport: β's error doubled", "models/transport/kernels/maps.py",
     "np.nan, errors)", "np.nan, 2 * errors)", "calibration"),
    ("transport: growth is not flagged", "models/transport/estimator.py",
     '"memory"]) >= 1', '"memory"]) >= 2', "flags"),
    ("transport: memory keeps its bias", "models/transport/kernels/maps.py",
     "np.minimum(bias, 0.9", "np.minimum(0 * bias, 0.9", "scales"),
    ("transport: neighbours keep their own spread", "models/transport/equation.py",
     "np.where(np.isfinite(ratios), ratios, 1)", "np.ones(len(ratios))", "scales"),
    ("classic: the sandwich takes kurtosis for its excess", "models/classic/kernels/robust.py",
     "self._mean_square**2 - 3", "self._mean_square**2", "calibration"),
    ("classic: robust errors ignore the bias of λ0", "models/classic/kernels/robust.py",
     " + np.outer(self.bias, self.bias)", "", "classic_robust"),
    ("classic: robust errors take locations as independent", "models/classic/kernels/robust.py",
     "np.maximum(ratios, 1)", "1", "classic_robust"),
    ("classic: the bias correction is halved", "models/classic/kernels/likelihood.py",
     "@ phi / self.periods", "@ phi / self.periods / 2", "classic"),
    ("classic: effects' errors ignore correlations", "models/classic/kernels/likelihood.py",
     "covariance / np.outer(spread, spread)", "np.eye(len(spread))", "calibration"),
    ("classic: BIC counts the periods alone", "models/classic/estimator.py",
     "np.log(fit.count)", "np.log(fit.periods)", "classic"),
    ("var: the transition is transposed", "models/var.py",
     "transition[among] = fitted *", "transition[among] = fitted.T *", "unknown_weights"),
    ("var: σ² is the variance of y", "models/var.py",
     "-= np.vecdot(fitted, lag1)", "-= 0", "unknown_weights"),
    ("var: gaps are not flagged", "models/var.py",
     " | Status.GAPS * gaps", "", "unknown_weights"),
    ("flags: islands are weak", "kernels/status.py",
     "flags & ~Status.WEAK.where(island)", "flags", "flags"),
    ("flags: four pairs are enough", "kernels/status.py",
     "min(8, max(3,", "min(4, max(3,", "flags"),
    ("flags: a ratio of sizes is not weak", "models/protocol/estimation_pass.py",
     "WEAK.where(is_ratio)", "WEAK.where(False)", "flags"),
    ("plan: the transport model needs no memory", "models/transport/estimator.py",
     "        work = 3 *", '        return Needs(("baselines", "products", "scores", "estimate"), '
     "reach=self.rounds)\n        work = 3 *", "measured_plans"),
    ("plan: instruments need no memory", "models/protocol/instrumented.py",
     "work=work", "work=0", "measured_plans"),
    ("plan: the efficient estimator needs ten times as much", "models/stationary/efficient.py",
     "work=work", "work=10 * work", "measured_plans"),
    ("plan: the VAR's rows are not counted", "models/var.py",
     "bytes_per_location=2 * rows + 32 * steps", "bytes_per_location=0", "measured_plans"),
    ("plan: the Gram matrix is not counted", "engine/passes/gram.py",
     "fixed_bytes=3 * total + ", "fixed_bytes=", "planner"),
    ("plan: threads are not counted", "engine/planner.py",
     "min(self.budget.threads, tasks) * self.task_bytes", "self.task_bytes", "planner"),
    ("plan: all of the limit is used", "engine/planner.py",
     "process_bytes * USABLE_SHARE", "process_bytes", "planner"),
    ("plan: the halo is not counted", "engine/planner.py",
     "(own + np.maximum(halo, sent)) * (series", "own * (series", "measured_plans"),
    ("plan: the staged copy takes no scratch", "engine/planner.py",
     "(self.staged or self.keeps) * self", "self.keeps * self", "measured_plans"),
]]
# fmt: on


@contextlib.contextmanager
def planted(fault: Fault, tree: Path) -> Iterator[None]:
    """Afterwards the file has its old text and date, and its old cache of compiled loops."""
    path = tree / "sdpd_dask" / fault.file
    cached = f"__pycache__/{path.stem}.*"
    saved = {p: (p.read_bytes(), p.stat()) for p in [path, *path.parent.glob(cached)]}
    path.write_text(path.read_text("utf-8").replace(fault.old, fault.new), "utf-8")
    try:
        yield
    finally:
        for stale in path.parent.glob(cached):
            stale.unlink()
        for original, (content, stat) in saved.items():
            original.write_bytes(content)
            os.utime(original, ns=(stat.st_atime_ns, stat.st_mtime_ns))


def _pytest(tree: Path, files: list[Path]) -> None:
    os.chdir(tree)
    sys.path.insert(0, str(tree))
    with (tree / "pytest.log").open("w") as log, contextlib.redirect_stdout(log):
        sys.exit(pytest.main(["-x", "-q", "--tb=short", *map(str, files)]))


def first_failure(files: list[Path], tree: Path) -> str | None:
    """Run the tests in a new process, and name the one that fails."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_LIBRARIES)
    process = context.Process(target=_pytest, args=(tree, files))
    process.start()
    process.join()
    if process.exitcode == pytest.ExitCode.OK:
        return None
    for line in (tree / "pytest.log").read_text().splitlines():
        if line.startswith("FAILED "):
            return line.removeprefix("FAILED ").split(" - ")[0]
    raise click.ClickException(f"the tests could not run: see {tree / 'pytest.log'}")


@click.command(help=__doc__)
@click.argument("texts", nargs=-1)
@click.option("--folder", type=Path, default=ROOT / "build" / "planted", help="For the copy.")
def main(texts: tuple[str, ...], folder: Path) -> None:
    faults = [f for f in FAULTS if not texts or any(text in f.name for text in texts)]
    tree, uncached = folder.resolve(), shutil.ignore_patterns("__pycache__")
    for part in "sdpd_dask", "tests", "benchmarks":
        shutil.copytree(ROOT / part, tree / part, ignore=uncached, dirs_exist_ok=True)
    shutil.copy(ROOT / "pyproject.toml", tree)
    os.environ["PYTHONPATH"] = str(tree)

    files = sorted({path for fault in faults for path in fault.files(tree)})
    if failure := first_failure(files, tree):
        raise click.ClickException(f"{failure} fails without any fault")
    missed = 0
    for fault in faults:
        with planted(fault, tree):
            failure = first_failure(fault.files(tree), tree)
        missed += failure is None
        click.echo(f"{fault.name}: {failure or 'MISSED'}")
    click.echo(f"{len(faults) - missed} of {len(faults)} faults were caught")
    sys.exit(missed > 0)


if __name__ == "__main__":
    main()
