"""Name compiled rows and columns in the words of the user's model."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.constraints import SOC, Zero

from blockpivot.bridges.cvxpy.compiled.cones import rows_by_cone
from blockpivot.bridges.cvxpy.compiled.layout import Layout
from blockpivot.models.inputs import Indices

_LONGEST_TEXT = 90  # characters of an expression, which is about a line
_MOST_NAMES = 4  # in one message, so that it stays readable
# Each search for an atom walks the whole model.
_MOST_SEARCHES = 10


def name_rows(layout: Layout, rows: Indices) -> Iterator[str]:
    """Yield the names of the constraints or atoms behind some rows, the user's own first."""
    model = layout.model
    own = model.constraints if model else []
    positions = {constraint.id: position for position, constraint in enumerate(own)}
    found = list(layout.constraints_at(rows))
    for compiled, entries in found:
        if compiled.id in positions:
            position = positions[compiled.id]
            if isinstance(compiled, SOC):
                entries = np.flatnonzero(np.isin(rows_by_cone(compiled), entries).any(axis=1))
            yield _with_entries(name_constraint(own[position], position), compiled.shape, entries)
    added = (compiled for compiled, _ in found if compiled.id not in positions)
    named = tuple(f" in constraints[{positions[c.id]}]" for c, _ in found if c.id in positions)
    for compiled in islice(added, _MOST_SEARCHES):
        name = _source_atom(layout, compiled) or f"the constraint {quote(compiled)}"
        if not (isinstance(compiled, SOC) and name.endswith(named)):
            yield name


def name_columns(layout: Layout, columns: Indices) -> Iterator[str]:
    """Yield the names of the user's variables behind some columns."""
    chosen = np.zeros(layout.compiled.x.size)
    chosen[columns] = 1.0
    for variable, marks in layout.by_variable(chosen).items():
        if marks.any():
            entries = np.flatnonzero(np.ravel(marks, order="F"))
            yield _with_entries(f"variable {variable.name()}", variable.shape, entries)


def name_constraint(constraint: Any, position: int) -> str:
    return f"constraints[{position}] {quote(constraint)}"


def quote(item: Any) -> str:
    """Return a component's text on one line, without the middle if its data make it long."""
    text = " ".join(str(item).split())
    if len(text) > _LONGEST_TEXT:
        text = f"{text[: _LONGEST_TEXT // 2]} ... {text[-_LONGEST_TEXT // 2 :]}"
    return f"`{text}`"


def listing(names: Iterable[str]) -> str:
    """Join the first few distinct names."""
    shown = list(islice(_distinct(names), _MOST_NAMES + 1))
    return "; ".join(shown[:_MOST_NAMES]) + ("; and more" if len(shown) > _MOST_NAMES else "")


def _distinct(names: Iterable[str]) -> Iterator[str]:
    seen = set()
    for name in names:
        if name not in seen:
            seen.add(name)
            yield name


def _with_entries(name: str, shape: tuple[int, ...], entries: Indices) -> str:
    if len(entries) == np.prod(shape):
        return name
    index = ", ".join(map(str, np.unravel_index(entries[0], shape, order="F")))
    others = f" and {len(entries) - 1} more" if len(entries) > 1 else ""
    return f"{name} at [{index}]{others}"


def _source_atom(layout: Layout, compiled: Any) -> str | None:
    """Name the atom that CVXPY most likely added this constraint for.

    CVXPY keeps no such record, but the constraint reuses the leaves of the atom's argument, or
    else, as with huber, shares its variables with one that does.
    """
    model = layout.model
    if model is None:
        return None
    places = [("the objective", model.objective)]
    places += [(f"constraints[{k}]", constraint) for k, constraint in enumerate(model.constraints)]
    atoms = [
        (atom, place, _leaf_ids(atom))
        for place, root in places
        for atom in _nonlinear_atoms(root)
        # A square adds an equality or a cone, and nothing else.
        if isinstance(compiled, Zero | SOC) or _is_huber(atom) or not atom.is_quadratic()
    ]
    leaves = _leaf_ids(compiled)
    if not any(own & leaves for _, _, own in atoms):
        neighbours = map(_leaf_ids, layout.compiled.constraints)
        leaves = leaves.union(*(others for others in neighbours if others & leaves))
    related = [entry for entry in atoms if entry[2] & leaves]
    if not related:
        return None
    text = str(compiled)

    def likeness(entry: tuple[Any, str, set[int]]) -> tuple[int, int, int]:
        atom, _, own = entry
        quoted = sum(len(part) for part in map(str, atom.args) if part in text)
        return len(own & leaves), -len(own - leaves), quoted

    atom, place, _ = max(related, key=likeness)
    return f"{quote(atom)} in {place}"


def _nonlinear_atoms(node: Any) -> Iterator[Any]:
    if isinstance(node, Atom) and not node.is_atom_affine() and not node.is_affine():
        yield node
    for argument in node.args:
        yield from _nonlinear_atoms(argument)


def _is_huber(atom: Any) -> bool:
    """Go by the name, since `cvxpy.huber` is a class in some releases and a function in others."""
    return "huber" in type(atom).__name__.lower()


def _leaf_ids(node: Any) -> set[int]:
    return {id(leaf) for leaf in (*node.variables(), *node.parameters(), *node.constants())}
