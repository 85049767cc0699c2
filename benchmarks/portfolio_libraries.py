"""Run four portfolio libraries on blockpivot and on Clarabel, and compare their answers.

    python benchmarks/portfolio_libraries.py [library ...] [--only TEXT ...] [--days 60]

The libraries need an environment of their own. skfolio can pull in an older cvxpy-base, which
overwrites CVXPY's files, so install CVXPY again after them:

    pip install . threadpoolctl pyportfolioopt skfolio riskfolio-lib cvxportfolio
    pip uninstall -y cvxpy-base && pip install --force-reinstall --no-deps cvxpy

The returns are synthetic, and nothing is downloaded. Each model is run on blockpivot, and every
problem that it solves on the way is also given to Clarabel, with tight tolerances. They agree if
the statuses are equal, and the values are within 1e-6, or ours is the better at no larger a
violation. A model that needs another cone is listed as refused. If any differs, the script
exits with 1.
"""

import argparse
import contextlib
import io
import logging
import sys
import tempfile
import time
import warnings
from collections import Counter
from functools import partial
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pandas as pd
from cvxpy_problems import daily_returns
from harness import header, row
from threadpoolctl import threadpool_limits

import blockpivot.bridges.cvxpy  # noqa: F401  (registers the solver)

OURS, LIMIT = "BLOCKPIVOT", 10.0
TIGHT = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)


def pyportfolioopt(returns):
    import pypfopt as pf
    from pypfopt import objective_functions as terms

    mean, covariance = 252 * returns.mean(), 252 * returns.cov()
    equal = np.full(len(mean), 1 / len(mean))
    spread, target = float(np.sqrt(equal @ covariance @ equal)), float(mean.quantile(0.7))

    def frontier(**options):
        return pf.EfficientFrontier(mean, covariance, solver=OURS, **options)

    def with_costs():
        model = frontier()
        model.add_objective(terms.L2_reg, gamma=0.1)
        model.add_objective(terms.transaction_cost, w_prev=equal)
        model.add_constraint(lambda w: terms.ex_ante_tracking_error(w, covariance, equal) <= 1e-3)
        model.efficient_risk(spread)

    def sweep():
        model = frontier()
        for share in 1.0, 1.1, 1.3:
            model.efficient_risk(share * spread)

    yield "min_volatility", lambda: frontier().min_volatility()
    yield "max_sharpe", lambda: frontier().max_sharpe()
    yield "max_quadratic_utility", lambda: frontier().max_quadratic_utility()
    yield "efficient_return", lambda: frontier().efficient_return(target)
    yield "efficient_risk, swept", sweep
    yield "market neutral", lambda: frontier(weight_bounds=(-1, 1)).efficient_risk(spread, True)
    yield "costs and tracking error", with_costs
    for kind, least, limit in (
        (pf.EfficientSemivariance, "min_semivariance", 0.8 * spread),
        (pf.EfficientCVaR, "min_cvar", 0.2 * spread),
        (pf.EfficientCDaR, "min_cdar", spread),
    ):
        new = partial(kind, mean, returns, solver=OURS)
        yield least, lambda new=new, least=least: getattr(new(), least)()
        yield f"{kind.__name__} risk", lambda new=new, limit=limit: new().efficient_risk(limit)


def skfolio(returns):
    from skfolio import RiskMeasure
    from skfolio import optimization as models
    from skfolio import uncertainty_set as sets

    def fit(kind, **options):
        return lambda: kind(solver=OURS, **options).fit(returns)

    for measure in RiskMeasure:
        if not measure.is_annualized:
            short = returns[:14] if "GINI" in measure.name else returns  # it has days**2 rows
            for aim in models.ObjectiveFunction:
                model = models.MeanRisk(aim, measure, solver=OURS)
                yield f"{aim.name} {measure.name}".lower(), partial(model.fit, short)
    yield "frontier", fit(models.MeanRisk, efficient_frontier_size=4)
    yield "costs", fit(models.MeanRisk, l1_coef=1e-4, l2_coef=1e-3, transaction_costs=1e-4)
    yield (
        "robust mean",
        fit(
            models.MeanRisk,
            objective_function=models.ObjectiveFunction.MAXIMIZE_UTILITY,
            mu_uncertainty_set_estimator=sets.EmpiricalMuUncertaintySet(),
        ),
    )
    tracker = models.MeanRisk(max_tracking_error=2e-3, solver=OURS)
    yield "tracking error", lambda: tracker.fit(returns, returns.mean(axis=1))
    yield "maximum diversification", fit(models.MaximumDiversification)
    yield "risk budgeting", fit(models.RiskBudgeting)
    robust = models.DistributionallyRobustCVaR(solver=OURS)
    yield "distributionally robust CVaR", lambda: robust.fit(returns[:14])


def riskfolio(returns):
    import riskfolio as rp

    def optimise(measure, aim, limits=(), **options):
        portfolio = rp.Portfolio(returns=returns)
        portfolio.assets_stats(method_mu="hist", method_cov="hist")
        portfolio.solvers = [OURS]
        for name, value in dict(limits).items():
            setattr(portfolio, name, value)
        portfolio.optimization(rm=measure, obj=aim, l=2, hist=True, **options)

    measures = "MV MAD GMD MSV FLPM SLPM CVaR TG EVaR WR RG CVRG MDD ADD CDaR UCI"
    for measure in measures.split():
        for aim in "MinRisk", "Utility", "Sharpe":
            yield f"{aim} {measure}", partial(optimise, measure, aim)
    spread = float(returns.mean(axis=1).std())
    yield "MaxRet, deviation limited", partial(optimise, "MV", "MaxRet", {"upperdev": spread})
    yield "effective assets", partial(optimise, "MV", "Sharpe", {"nea": 6})
    yield "short sales", partial(optimise, "MV", "Sharpe", {"sht": True})
    yield "approximate Kelly", partial(optimise, "MV", "Sharpe", kelly="approx")


def cvxportfolio(returns):
    import cvxportfolio as cvx

    volumes = 1e7 + 0 * returns
    returns = returns.assign(cash=1e-4)

    def back_test(kind, objective, *constraints, **options):
        with tempfile.TemporaryDirectory() as folder:
            market = cvx.UserProvidedMarketData(
                returns=returns,
                volumes=volumes,
                cash_key="cash",
                min_history=pd.Timedelta(days=30),
                base_location=folder,
            )
            limits = [cvx.LeverageLimit(2), *constraints]
            policy = kind(objective, limits, solver=OURS, **options)
            simulator = cvx.MarketSimulator(market_data=market, base_location=folder)
            simulator.backtest(policy, start_time=returns.index[-6])

    def utility():
        return cvx.ReturnsForecast() - 5 * cvx.FullCovariance()

    def impact():
        return cvx.TransactionCost(a=5e-4, b=1.0)

    single, multiple = cvx.SinglePeriodOptimization, cvx.MultiPeriodOptimization
    yield "back-test", partial(back_test, single, utility())
    yield "market impact", partial(back_test, single, utility() - impact(), cvx.LongOnly())
    yield (
        "risk limit",
        partial(back_test, single, cvx.ReturnsForecast(), cvx.FullCovariance() <= 5e-5),
    )
    yield "forecast error", partial(back_test, single, utility() - 0.5 * cvx.RiskForecastError())
    yield "three periods", partial(back_test, multiple, utility() - impact(), planning_horizon=3)


LIBRARIES = {each.__name__: each for each in (pyportfolioopt, skfolio, riskfolio, cvxportfolio)}


def violation(problem):
    return max((np.max(each.violation()) for each in problem.constraints), default=0.0)


def compared(solve, verdicts, problem, *arguments, **options):
    """Stand in for `Problem.solve`. Clarabel is asked too, but the library sees our answer."""
    try:
        value = solve(problem, *arguments, **options | {"time_limit": LIMIT})
    except cp.SolverError as error:
        is_refusal = "only second-order cones" in str(error) or "does not support" in str(error)
        verdicts.append("refused" if is_refusal else f"differs: {error}")
        raise
    peer = cp.Problem(problem.objective, problem.constraints)
    for accuracy in TIGHT, {}:
        with contextlib.suppress(cp.SolverError):
            solve(peer, solver="CLARABEL", time_limit=LIMIT, ignore_dpp=True, **accuracy)
        if peer.status in ("optimal", "infeasible", "unbounded"):
            break
    theirs = violation(peer) if peer.status in cp.settings.SOLUTION_PRESENT else np.inf
    problem.unpack(problem.solution)
    agrees = problem.status == str(peer.status).removesuffix("_inaccurate")
    if agrees and problem.status == "optimal":
        loss = (value - peer.value) * (1 if isinstance(problem.objective, cp.Minimize) else -1)
        room = 1e-6 * max(abs(value), 1e-4)
        agrees = abs(loss) <= room or (loss < 0 and violation(problem) <= max(theirs, 1e-12))
    found = f"{problem.status} {value}, against {peer.status} {peer.value}"
    verdicts.append("agrees" if agrees else f"differs: {found}")
    return value


def verdict_on(run):
    verdicts, solve = [], cp.Problem.solve
    with (
        patch.object(cp.Problem, "solve", lambda *a, **k: compared(solve, verdicts, *a, **k)),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        try:
            run()
        except Exception as error:  # each library wraps the solver's errors in its own
            if set(verdicts) <= {"agrees"}:
                verdicts.append(f"differs: the library raised {error!r}")
    usual = "agrees" if verdicts else "differs: nothing was solved"
    return next((each for each in verdicts if each != "agrees"), usual), len(verdicts)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="library", help=", ".join(LIBRARIES))
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the models' names")
    parser.add_argument("--verbose", action="store_true", help="print each model as it ends")
    parser.add_argument("--assets", type=int, default=10)
    parser.add_argument("--days", type=int, default=60)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.names) - set(LIBRARIES)):
        parser.error(f"there is no library {', '.join(unknown)}")
    rng = np.random.default_rng(arguments.seed)
    returns = pd.DataFrame(
        daily_returns(rng, arguments.days, arguments.assets) + 1e-3,
        pd.bdate_range("2020-01-01", periods=arguments.days),
        [f"asset {k}" for k in range(arguments.assets)],
    )
    header("Library", "Solves", "Models that agree", "Need another cone", "Differ")
    notes = []
    for library in arguments.names or LIBRARIES:
        counts, solves = Counter(), 0
        for name, run in LIBRARIES[library](returns):
            if not any(text in name for text in arguments.only):
                continue
            began = time.process_time()
            verdict, count = verdict_on(run)
            if arguments.verbose:
                print(f"{name}: {verdict} ({time.process_time() - began:.1f} s)", flush=True)
            counts[verdict.partition(":")[0]] += 1
            solves += count
            notes += [f"{library}, {name}: {verdict}"] * (verdict != "agrees")
        row(library, *map(str, (solves, counts["agrees"], counts["refused"], counts["differs"])))
    print("", *notes, sep="\n")
    return any(": differs" in note for note in notes)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        sys.exit(main())
