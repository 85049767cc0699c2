"""Pictures of frames and contacts. Matplotlib is imported only when one is drawn."""

from collections import Counter
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from blockpivot.models.drawing import BLUE, GREY, RED, axes
from blockpivot.models.inputs import Vector
from blockpivot.models.structures.frame import Direction
from blockpivot.models.structures.mesh import Mesh

if TYPE_CHECKING:
    from blockpivot.models.structures.analysis import Analysis
    from blockpivot.models.structures.state import Deformation, State

_STATIONS = np.linspace(0, 1, 41)
_MOST_LABELS = 40
_BACKING = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
_CROWDED = 0.05  # of an axis: a label any nearer to the last is left out


def curve(run: "Analysis", node: Hashable, direction: Direction, ax: Any) -> Any:
    ax, (moved, loads) = axes(ax), run.curve(node, direction)
    ax.plot(moved, loads, color=BLUE)
    labels: dict[int, list[str]] = {}
    for number, event in enumerate(run.events, 1):
        labels.setdefault(event._point, []).append(str(number))
    few = len(run.events) <= _MOST_LABELS
    ax.plot(moved[list(labels)], loads[list(labels)], "o", color=RED, markersize=5 if few else 1.5)
    corners, shown = np.column_stack([moved, loads]), np.full(2, np.inf)
    for point, numbers in labels.items() if few else ():
        if (abs(corners[point] - shown) > _CROWDED * np.ptp(corners, axis=0)).any():
            shown = corners[point]
            _label(ax, ", ".join(numbers), shown, (5, -11))
    ax.set(xlabel=f"displacement of {node} along {direction}", ylabel="load factor")
    ax.set_title(f"{run.status.replace('_', ' ')} at {run.load_factor:.6g}")
    ax.margins(0.08)
    ax.grid(alpha=0.3)
    return ax


def shape(state: "Deformation", ax: Any, scale: float | None) -> Any:
    mesh = state._assembly.mesh
    ax, rest = _outline(mesh, ax, GREY), _between(mesh, mesh.points)
    moved = _between(mesh, state._by_nodes[:, : rest.shape[2]])
    if rest.shape[2] == 2:
        moved += _across(mesh, state._bending(_STATIONS) + _kinks(state))
    if scale is None:
        scale = 0.1 * np.ptp(mesh.points, axis=0).max() / (abs(moved).max() or np.inf)
        scale = float(f"{scale:.1g}")
    lines = rest + scale * moved
    ax.plot(*_joined(lines), color=BLUE, linewidth=1.5 if len(lines) < 200 else 0.7)

    marks = state._hinge_marks()
    few = len(marks) <= _MOST_LABELS
    numbers = {name: k for k, name in enumerate(mesh.member_names)}
    points = np.array([_place(mesh, lines, numbers[mark[0]], mark[1]) for mark in marks])
    for active, face in ((True, RED), (False, "white")):
        chosen = [mark[3] == active for mark in marks]
        if any(chosen):
            size = 7 if few else 2.5
            ax.plot(*points[chosen].T, "o", color=RED, markerfacecolor=face, markersize=size)
    for mark, point in zip(marks, points, strict=True) if few else ():
        _label(ax, mark[2], point, (6, 6))
    ax.set_title(f"displacements times {scale:g}")
    return _to_scale(ax)


def moments(state: "State", ax: Any) -> Any:
    mesh = state._assembly.mesh
    if not mesh.EI.any():
        raise ValueError("the structure has no beams, so there are no moments to draw")
    ax, rest = _outline(mesh, ax, "black"), _between(mesh, mesh.points)
    values = state._section_forces(np.arange(len(rest))[:, None], _STATIONS)[2]
    largest = abs(values).max() or 1.0
    typical = np.median(np.bincount(mesh.member, mesh.length))
    height = max(0.3 * typical, 0.1 * np.ptp(mesh.points, axis=0).max() * (len(rest) < 200))
    tips = rest + _across(mesh, -values * height / largest)
    outlines = np.concatenate([rest[:, :1], tips, rest[:, -1:]], axis=1)
    ax.fill(*(part for line in outlines for part in line.T), color=BLUE, alpha=0.25, linewidth=0)
    ax.plot(*_joined(tips), color=BLUE, linewidth=1)

    shown: list[tuple[Vector, str]] = []
    taken: list[Vector] = []
    room = np.ptp(mesh.points, axis=0).max() * np.array([0.11, 0.04])
    for member in range(len(mesh.member_names)) if len(mesh.member_names) <= 15 else ():
        along, at = (
            values[mesh.member == member].ravel(),
            tips[mesh.member == member].reshape(-1, 2),
        )
        for k in dict.fromkeys([0, len(along) - 1, int(along.argmin()), int(along.argmax())]):
            text = f"{abs(along[k]):.4g}"
            repeats = any(text == old and np.hypot(*(at[k] - p)) < 1.5 * height for p, old in shown)
            if abs(along[k]) > 1e-6 * largest and not repeats:
                shown.append((at[k], text))
                # The label of an end moves along its member, clear of the others at that joint.
                inward = at[len(at) // 2] - at[k] if k in (0, len(at) - 1) else np.zeros(2)
                for share in (0.2, 0.45, 0.7):
                    place = at[k] + share * inward
                    if all((abs(place - other) > room).any() for other in taken):
                        break
                taken.append(place)
                ax.annotate(text, place, ha="center", va="center", fontsize=8, bbox=_BACKING)
    ax.set_title(f"bending moments, up to {abs(values).max():.4g}")
    return _to_scale(ax)


def frame_contact(state: "State", ax: Any) -> Any:
    mesh = state._assembly.mesh
    contacts = {each.node: each.direction for each in mesh.restraints if each.gap is not None}
    if not contacts:
        raise ValueError("the structure has no contacts, so there is no pressure to draw")
    nodes = np.array(list(contacts))
    forces = np.array([state.reactions[mesh.node_names[n]] @ d for n, d in contacts.items()])
    along = mesh.points[nodes, np.ptp(mesh.points[nodes], axis=0).argmax()]
    # Each contact stands for half of every element that joins it to another.
    bedded = np.isin(mesh.ends, nodes).all(axis=1)
    lengths = np.bincount(
        mesh.ends[bedded].ravel(), np.repeat(mesh.length[bedded] / 2, 2), len(mesh.points)
    )[nodes]
    if lengths.all() and len(nodes) > 4:
        return pressure(along, forces / lengths, ax, "contact force per length")
    ax = axes(ax)
    ax.stem(along, forces, basefmt="k-")
    ax.set(xlabel="position", ylabel="contact force")
    return ax


def pressure(positions: Vector, values: Vector, ax: Any, label: str = "contact pressure") -> Any:
    """Draw a profile along a line, or a map over a surface."""
    ax = axes(ax)
    if positions.ndim == 1:
        order = positions.argsort()
        ax.fill_between(positions[order], values[order], color=BLUE, alpha=0.25, linewidth=0)
        ax.plot(positions[order], values[order], color=BLUE)
        ax.set(xlabel="position", ylabel=label)
        ax.grid(alpha=0.3)
        return ax
    touching = values > 0
    ax.scatter(*positions[~touching].T, s=8, color=GREY)
    dots = ax.scatter(*positions[touching].T, s=25, c=values[touching], cmap="viridis", vmin=0)
    ax.figure.colorbar(dots, ax=ax, label=f"{label}; grey is open")
    ax.set_aspect("equal")
    return ax


def _outline(mesh: Mesh, ax: Any, colour: str) -> Any:
    ax = axes(ax, projection="3d" if mesh.points.shape[1] == 3 else None)
    ax.plot(*_joined(mesh.points[mesh.ends]), color=colour, linewidth=0.8)
    held = Counter(each.node for each in mesh.restraints if each.gap is None)
    size = 8 if len(held) < 20 else 3
    # A roller, a pin and a fixed support hold one, two and three directions.
    for count, marker, face in ((1, "o", "white"), (2, "^", "black"), (3, "s", "black")):
        nodes = [node for node in held if min(held[node], 3) == count]
        ax.plot(*mesh.points[nodes].T, marker, color="black", markerfacecolor=face, markersize=size)
    return ax


def _to_scale(ax: Any) -> Any:
    ax.margins(0.08)
    ax.set_aspect("equal")
    return ax


def _between(mesh: Mesh, at_nodes: Vector) -> Vector:
    """Interpolate along every element."""
    first, last = at_nodes[mesh.ends.T][:, :, None]
    return first + _STATIONS[:, None] * (last - first)


def _across(mesh: Mesh, offsets: Vector) -> Vector:
    return offsets[:, :, None] * (mesh.cosines[:, 1::-1] * [-1, 1])[:, None]


def _kinks(state: "Deformation") -> Vector:
    """Return the deflection from its chord that the hinges inside each element give it."""
    mesh, planes = state._assembly.mesh, state._equations.planes
    rotations = planes.bending * state._x[state._equations.freedoms :]
    turned = np.flatnonzero(rotations)
    at, element = planes.station[turned, None], planes.element[turned]
    tents = np.minimum(_STATIONS * (1 - at), at * (1 - _STATIONS))
    offsets = np.zeros((len(mesh.length), len(_STATIONS)))
    np.subtract.at(offsets, element, tents * (rotations[turned] * mesh.length[element])[:, None])
    return offsets


def _place(mesh: Mesh, lines: Vector, member: int, position: float) -> Vector:
    """Return where a hinge is drawn: a little into its member, or at the middle of a bar."""
    first, last = np.searchsorted(mesh.member, [member, member + 1])
    if not mesh.EI[first]:
        return lines[first].mean(axis=0)
    distances = mesh.offset[first:last, None] + mesh.length[first:last, None] * _STATIONS
    position = np.clip(position, 0.04 * distances.max(), 0.96 * distances.max())
    coordinates = lines[first:last].reshape(-1, 2).T
    return np.array([np.interp(position, distances.ravel(), each) for each in coordinates])


def _joined(lines: Vector) -> Vector:
    """Return the coordinates of many lines as one with breaks."""
    broken = np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    return broken.reshape(-1, lines.shape[2]).T


def _label(ax: Any, text: str, point: Any, offset: tuple[int, int]) -> None:
    if len(point) == 3:
        ax.text(*point, f"  {text}", fontsize=9)
    else:
        ax.annotate(text, point, xytext=offset, textcoords="offset points", fontsize=9)
