"""Every route, on random models with kinks, integers and equalities, against enumeration."""

import pytest

import momentddp as md

PLANS = {
    "global": lambda m: md.solve_direct(m, method="global"),
    "local": lambda m: md.solve_direct(m, method="local"),
    "split": lambda m: md.solve_split(m, exact_stages=2),
    "one piece": lambda m: md.solve_split(m, exact_stages=2, decompose=False),
    "local head": lambda m: md.solve_split(m, exact_stages=2, head="local", tighten=False),
    "no head": lambda m: md.solve_split(m, exact_stages=0),
}


# With its full presolve, SCIP misses the optimum of model 48 and calls model 50 infeasible.
@pytest.mark.parametrize("seed", [1, 2, 4, 48, 50])
def test_bounds_and_plans_bracket_the_optimum(seed, random_model, referee):
    model = random_model(seed)
    judge, sense = referee(model), model.sense
    optimum = judge.optimum()
    if optimum is None:
        for solve in PLANS.values():
            with pytest.raises(md.InfeasibleError):
                solve(model)
        return
    results = {name: solve(model) for name, solve in PLANS.items()}
    for name, result in results.items():
        assert result.status == "converged", name
        assert judge.cost_of(result) == pytest.approx(result.cost, abs=1e-7), name
        if "local" in name:
            assert result.bound is None
        else:
            assert sense * (result.bound - optimum) <= 1e-5, name
    assert results["global"].cost == pytest.approx(optimum, abs=1e-5)
    assert results["global"].bound == pytest.approx(optimum, abs=1e-4)
    assert results["split"].bound == pytest.approx(results["one piece"].bound, abs=1e-4)

    linear = md.solve_direct(model, method="linear")
    cells = md.solve_direct(model, method="linear", cells=2)
    assert sense * (linear.cost - results["split"].bound) <= 1e-4
    assert sense * (linear.cost - cells.cost) <= 1e-5
    assert sense * (cells.bound - optimum) <= 1e-5
