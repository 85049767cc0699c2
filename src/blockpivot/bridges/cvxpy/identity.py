"""How the solvers introduce themselves to CVXPY."""

from typing import Any

from blockpivot._version import __version__

NAME = "BLOCKPIVOT"


class Identity:
    def name(self) -> str:
        return NAME

    def import_solver(self) -> None:
        """Import nothing, since the bridge is part of the solver."""

    def cite(self, data: dict[str, Any]) -> str:
        return (
            "@misc{blockpivot,\n"
            "  title = {blockpivot: block pivoting for complementarity problems and QPs},\n"
            f"  note = {{Version {__version__}}}\n"
            "}"
        )
