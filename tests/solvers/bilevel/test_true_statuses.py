"""No origin, unit, penalty or big M may turn a wrong bilevel answer into an accepted one."""

import pickle
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import blockpivot as bp
from blockpivot.models import LP, QP, Bilevel, Follower, generate_bilevel
from blockpivot.models.bilevel.conditions import Conditions
from blockpivot.models.bilevel.pairs import Pairs
from blockpivot.models.nonlinear.problems import as_nlp
from blockpivot.models.status import Status
from blockpivot.solvers.bilevel import relaxation
from blockpivot.solvers.bilevel.followers import is_best_response
from blockpivot.solvers.bilevel.global_search import global_candidates
from blockpivot.solvers.bilevel.search import Search
from blockpivot.solvers.core.budget import Budget, in_progress
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.bilevel import solve_nlp_with_pairs
from blockpivot.solvers.engines.lp.resolver import Resolver
from blockpivot.solvers.registry.bilevel_methods import BILEVEL_METHODS
from support.awkward_bilevel import FAMILIES, FAR, FORMS, Model, drawn, graded
from support.bilevel import by_enumeration, random_linear
from support.stress import FALSE, RIGHT, UNDECIDED


def model(q, c, A, b, ub, own, P=0):
    n, A = len(q), np.array(A, dtype=float)
    q, c, b, ub = (np.array(each, dtype=float) for each in (q, c, b, ub))
    owned, coupling = np.isin(range(n), own), np.zeros(len(b), dtype=bool)
    return Model(P * np.eye(n), q, np.zeros((n, n)), c, A, b, ub, owned, coupling)


@pytest.mark.parametrize("seed", range(5))
def test_the_exact_optimum_agrees_with_a_peer(seed):
    made = drawn(np.random.default_rng(seed))
    assert float(made.optimum()) == approx(by_enumeration(made.problem()))


@pytest.mark.parametrize("name", FAMILIES)
def test_a_sample_of_each_awkward_family(name):
    assert [FAMILIES[name](seed) for seed in range(6)] == [RIGHT] * 6


@pytest.mark.parametrize("form", ["far origin", "big-M", "bounds of 1e9", "quadratic follower"])
def test_no_named_method_makes_a_false_claim(form):
    made, view = FORMS[form](np.random.default_rng([0, list(FORMS).index(form)]))
    grades = [graded(form, 0, method) for method in bp.methods(made.problem(**view))]
    assert FALSE not in grades and set(grades) <= {RIGHT, UNDECIDED} and grades.count(RIGHT) >= 4


@pytest.mark.parametrize("method", ["auto", "bard_moore", "steepest_descent"])
def test_a_small_cost_with_a_long_range_counts_beside_a_penalty(method):
    rows = [[9, -1e7, -2], [-1e5, 7, 0]]
    made = model([-8, 0, 1e7], [0, 0, 0], rows, [0, 0], [1e12, 10, 10], own=[1, 2])
    follower = made.problem().followers
    result = bp.solve(Bilevel(LP(made.q, lb=[0, None, None]), follower), method=method)
    assert result.verify() and result.objective == approx(-8e8 / 9, rel=1e-14)


@pytest.mark.parametrize("origin", [0, FAR, 1e7])
def test_a_leader_tracks_its_targets_from_any_origin(origin):
    rows, target = [[3, 0, 6, -1, 0], [-1, 2, 3, -3, 8], [0, -9, 5, -8, 0]], np.r_[5, 4, 3, 9, 3]
    made = model(
        -2 * target, [5, 0, 8, 1, 0], rows, [14, 39, -33], [10, 99, 10, 10, 99], [2, 3, 4], 2
    )
    result = bp.solve(made.problem(origin))
    assert result.status == "optimal" and result.gap == 0
    assert float(made.value(result.x - origin) - made.optimum()) == approx(0, abs=1e-6)


def test_a_big_m_leaves_no_rounding_of_the_origin_in_its_row():
    rows = [[0, 2, -4, -1e7, 0], [7, -9, 2, 2, -7], [8, -8, 0, 3, 4]]
    made = model([3, -5, 9, 0, 0], [0, -1, -3, 0, -5], rows, [17, -47, 23], [10] * 5, [2, 3, 4])
    made = replace(made, coupling=np.arange(3) == 0)
    result = bp.solve(made.problem(FAR))
    assert float(made.value(result.x - FAR) - made.optimum()) == approx(0, abs=1e-9)


def test_cuts_serve_from_a_far_origin():
    made, origin = generate_bilevel(16, 16, rotated=True, seed=2), np.full(32, FAR)
    leader, (follower,) = made.problem.leader, made.problem.followers

    def moved(p):
        return LP(p.q, A=p.A, row_lb=p.row_lb + p.A @ origin, row_ub=p.row_ub + p.A @ origin)

    problem = Bilevel(moved(leader), Follower(moved(follower.problem), follower.variables))
    result = bp.solve(problem, max_iter=1000)
    assert result.status == "optimal" and leader.q @ (result.x - origin) == approx(made.objective)


@pytest.mark.parametrize("options", [{"tol": 0.9}, {"max_iter": 3}, {"max_iter": 9}])
def test_the_bound_is_true_however_the_search_ends(options):
    for seed in range(5):
        made = drawn(np.random.default_rng(seed), size=(2, 3, 3))
        assert -np.inf < bp.solve(made.problem(), **options).bound <= made.optimum() + 1e-12


def test_a_piece_that_cannot_be_solved_is_not_passed_over(monkeypatch):
    made = generate_bilevel(1, 1, rho=[5])
    solve = relaxation.Relaxation.solve

    def failing_at_the_optimum(self, *arguments):
        solved = solve(self, *arguments)
        if solved.value == approx(made.objective):
            return replace(solved, status=Status.FAILED, value=-np.inf)
        return solved

    monkeypatch.setattr(relaxation.Relaxation, "solve", failing_at_the_optimum)
    result = bp.solve(made.problem, method="branch_and_bound")
    assert result.status == "inaccurate" and result.bound <= made.objective < result.objective


def test_a_node_lp_sees_a_conflict_far_below_any_tolerance():
    lp = LP([1, 1], A=[[1, 1]], row_lb=2 * FAR + 1e-7, lb=0, ub=FAR)
    limits = np.r_[lp.lb, lp.row_lb], np.r_[lp.ub, lp.row_ub]
    assert Resolver(lp).resolve(np.r_[lp.q, 0], *limits, Budget()).value == np.inf


def test_rounding_in_the_limits_is_no_infeasibility():
    third = 0.333333333333
    leader = LP([1, 1, 1], A=[[1, 1, 1]], row_lb=1, row_ub=1, lb=0, ub=[third, None, None])
    result = bp.solve(Bilevel(leader, Follower(LP([0, -1, -1], ub=[None, third, third]), [1, 2])))
    assert result.status != "infeasible" and result.x == approx([third] * 3)


@pytest.mark.parametrize(("origin", "weight"), [(0, 1), (FAR, 1), (0, 1e8), (FAR, 1e8)])
def test_a_follower_who_could_gain_a_little_is_found_out(origin, weight):
    follower = Follower(LP([0, 1, weight], lb=origin + 1, ub=origin + 9), [1, 2])
    best, no_rows = np.full(3, origin + 1.0), np.empty(0)
    assert is_best_response(follower, best, no_rows, 1e-9, Budget())
    assert not is_best_response(follower, best + np.r_[0, 1e-3, 0], no_rows, 1e-9, Budget())


def ramp(P, q=(0, 0)):
    """The follower answers x with max(x, 0)."""
    follower = Follower(QP([[0, -1], [-1, 1]], [0, 0], lb=[None, 0]), [1])
    return Bilevel(QP(P, q, lb=[-1, None], ub=[1, None]), follower)


def test_a_saddle_between_two_pieces_is_no_local_minimum():
    result = bp.solve(ramp([[0.5, 0], [0, -2]]))
    assert result.status == "locally_optimal" and result.x == approx([1, 1])


@pytest.mark.parametrize("max_iter", [0, 1, 2, 3, None])
def test_the_minimum_of_a_relaxation_is_no_local_minimum(max_iter):
    """The first four iterations bound the product xy. With xy = 0, the minima are on the axes."""
    nlp = as_nlp(QP(np.eye(2), [-1, -2], lb=0), np.ones(2))
    pairs = Pairs(np.array([[0, 1]]), np.ones((1, 2)), np.zeros((1, 2)))
    result = solve_nlp_with_pairs(nlp, pairs, Settings(max_iter=max_iter))
    if max_iter is None:
        assert result.status == "locally_optimal" and result.verify()
        assert result.x == approx([0, 2])
    else:
        assert result.status == "iteration_limit" and not result.verify()
        assert result.row_duals is None


def test_linear_rows_in_conflict_prove_a_nonlinear_program_infeasible():
    nlp = as_nlp(QP(np.eye(2), [-1, -2], A=[[1, 1]], row_ub=-1, lb=0), np.ones(2))
    pairs = Pairs(np.array([[0, 1]]), np.ones((1, 2)), np.zeros((1, 2)))
    result = pickle.loads(pickle.dumps(solve_nlp_with_pairs(nlp, pairs, Settings())))
    assert result.status == "infeasible" and result.x is None and result.verify()
    assert result.certificate.shape == (1,) and "linear constraints" in result.message


def test_a_concave_leader_without_bounds_gets_a_ray():
    result = bp.solve(Bilevel(QP(-np.eye(2), [-1, 0]), ENDLESS.followers))
    assert result.status == "unbounded" and result.verify()
    assert result.certificate[0] == approx(result.certificate[1]) and result.certificate.any()


def test_a_method_that_stops_short_gets_no_credit(monkeypatch):
    made = generate_bilevel(1, 1, rho=[5])

    def hasty(search):
        search.offer(worse)

    form = Conditions(made.problem).mpcc
    pieces = [np.array(piece, dtype=np.int8) for piece in np.ndindex(*[2] * len(form.pairs))]
    values = [relaxation.Relaxation(form, Budget()).solve(piece).value for piece in pieces]
    worse = next(
        p for p, v in zip(pieces, values, strict=True) if made.objective + 0.1 < v < np.inf
    )
    run = partial(global_candidates, stages=(hasty, Search.confirm), by_parts=False)
    monkeypatch.setitem(BILEVEL_METHODS, "kth_best", replace(BILEVEL_METHODS["kth_best"], run=run))
    result = bp.solve(made.problem, method="kth_best")
    assert result.status == "inaccurate" and result.bound <= made.objective < result.objective


def test_the_method_that_finishes_a_descent_is_named():
    results = [bp.solve(random_linear(seed, 3, 3, 3), method="exact_penalty") for seed in range(12)]
    names = {each.method for each in results if each.status == "locally_optimal"}
    assert names == {"exact_penalty", "steepest_descent"}
    assert all(("stopped short" in r.message) == (r.method != "exact_penalty") for r in results)


CONFLICT = Bilevel(LP([0, 0], lb=[None, 1]), Follower(LP([0, 1], lb=0), [1]))
ENDLESS = Bilevel(LP([-1, 0]), Follower(LP([0, 1], A=[[1, -1]], row_ub=0), [1]))


@pytest.mark.parametrize(
    ("problem", "options", "status"),
    [
        (ramp(np.eye(2), [1, -3]), {}, "optimal"),
        (ramp(np.eye(2), [1, -3]), {"method": "hybrid_descent"}, "locally_optimal"),
        (ramp(-np.eye(2)), {}, "locally_optimal"),
        (CONFLICT, {}, "infeasible"),
        (ENDLESS, {}, "unbounded"),
        (random_linear(0, 5, 5, 5), {"max_iter": 12}, "iteration_limit"),
    ],
)
def test_a_result_verifies_after_pickling(problem, options, status):
    result = pickle.loads(pickle.dumps(bp.solve(problem, **options)))
    assert result.status == status and result.verify() == (status != "iteration_limit")


def test_setting_up_stops_at_the_first_follower_after_an_interrupt(monkeypatch):
    n, seen = 20, []
    followers = [Follower(LP(np.eye(n)[k], lb=0), [k]) for k in range(1, n)]

    def interrupt(follower):
        seen.append(follower)
        in_progress.get().interrupt()

    monkeypatch.setattr("blockpivot.solvers.dispatch.bilevel.require_convex", interrupt)
    result = bp.solve(Bilevel(LP(np.ones(n), lb=0), followers))
    assert result.status == "interrupted" and result.x is None and len(seen) == 1


def test_a_long_chain_of_followers_rows_stays_sparse():
    n = 4000
    chain = sp.eye_array(n, n + 1) - sp.eye_array(n, n + 1, k=1)
    follower = Follower(LP(np.r_[0, np.ones(n)], A=chain, row_ub=1, lb=0), range(1, n + 1))
    tracemalloc.start()
    result = bp.solve(Bilevel(LP(-np.ones(n + 1), ub=5), follower), max_iter=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "iteration_limit" and peak < 2 * n * n
