"""The package's public names, and the direction of its imports."""

import re
from pathlib import Path

import pytest

import blockpivot
import blockpivot.bridges.cvxpy
import blockpivot.bridges.pyomo

SOURCE = Path(__file__).parents[1] / "src" / "blockpivot"
DOCS = " ".join(
    page.read_text(encoding="utf-8") for page in (SOURCE.parents[1] / "docs").glob("*.md")
)
# A release may add to these lists, but never take from them.
PUBLIC = {
    blockpivot: "Result Solver Status __version__ holonomic least_squares methods minimize models "
    "nmf pushover solution_path solve solve_contact solve_lcp solve_lp "
    "solve_many solve_mcp solve_qp solve_socp",
    blockpivot.models: "Bilevel Follower Frame LCP LP LeastSquares QP SOCP Section "
    "generate_bilevel",
    blockpivot.bridges.cvxpy: "BilevelProblem energy_model limit_model sensitivity solution_path",
    blockpivot.bridges.pyomo: "SubModel complementarity_model sensitivity solution_path",
}


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_the_public_names_are_all_there_and_documented(module):
    assert sorted(module.__all__) == sorted(PUBLIC[module].split())
    assert [name for name in module.__all__ if name not in DOCS or not hasattr(module, name)] == []


def test_every_method_is_in_the_manual():
    with pytest.raises(ValueError, match="choose from") as refusal:
        blockpivot.solve_lcp([[1]], [1], method="")
    names = str(refusal.value).partition("choose from ")[2].split(", ")
    assert [name for name in names if not re.search(rf'[`"]{name}[`"]', DOCS)] == []


def test_type_information_is_installed():
    installed = Path(blockpivot.__file__).parent
    assert (installed / "py.typed").exists() and (installed / "solvers/core/budget.pyi").exists()
