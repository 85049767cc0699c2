"""A membrane sags under its own weight onto two hills. Where does it touch them?

The height u is zero on the edge of the unit square and at least the obstacle's inside it. The
obstacle pushes back with the pressure w = -laplacian(u) + weight, which is never negative and is
zero wherever the membrane hangs free. On a grid, that is a linear complementarity problem.

Usage: python obstacle.py [picture.png]      (needs Matplotlib)
"""

import argparse

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import blockpivot as bp

POINTS = 150  # interior grid points on each side
WEIGHT = 2.0  # per unit area, relative to the tension


def obstacle_height(x, y):
    round_hill = 0.25 - 3.5 * ((x - 0.32) ** 2 + (y - 0.35) ** 2)
    ridge = 0.17 - 3.0 * (x + y - 1.36) ** 2 - 0.7 * (x - y) ** 2
    return np.maximum(np.maximum(round_hill, ridge), -0.15)


def negative_laplacian(points, spacing):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(points, points))
    return sp.kronsum(line, line) / spacing**2


def draw(x, y, obstacle, height, pressure, path):
    figure = Figure(figsize=(14, 4.4), layout="constrained")

    surface = figure.add_subplot(1, 3, 1, projection="3d")
    colours = np.where(pressure > 0, "tab:orange", "lightsteelblue")
    surface.plot_surface(x, y, height, facecolors=colours, rstride=1, cstride=1, antialiased=False)
    surface.set(title="Membrane, orange where it touches", xlabel="x", ylabel="y")
    surface.view_init(elev=32, azim=-50)

    plan = figure.add_subplot(1, 3, 2, aspect="equal")
    image = plan.pcolormesh(x, y, np.ma.masked_equal(pressure, 0), cmap="Oranges", vmin=0)
    plan.contour(x, y, height, levels=10, colors="grey", linewidths=0.6)
    plan.set(title="Contact pressure and height contours", xlabel="x", ylabel="y")
    figure.colorbar(image, ax=plan, label="pressure")

    section = figure.add_subplot(1, 3, 3)
    along, floor = x.diagonal(), obstacle.min() - 0.02
    section.fill_between(along, floor, obstacle.diagonal(), color="lightgrey", label="obstacle")
    section.plot(along, height.diagonal(), color="steelblue", label="membrane")
    touching = np.ma.masked_where(pressure.diagonal() == 0, height.diagonal())
    section.plot(along, touching, color="tab:orange", linewidth=3, label="contact")
    section.set(title="Section along x = y", xlabel="x", ylabel="height", xlim=(0, 1))
    section.set_ylim(bottom=floor)
    section.legend()

    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description="Solve and draw an obstacle problem.")
    parser.add_argument("picture", nargs="?", default="obstacle.png", help="the file to write")
    path = parser.parse_args().picture

    spacing = 1 / (POINTS + 1)
    ticks = spacing * np.arange(1, POINTS + 1)
    x, y = np.meshgrid(ticks, ticks)
    obstacle = obstacle_height(x, y)

    stiffness = negative_laplacian(POINTS, spacing)
    result = bp.solve_lcp(stiffness, np.full(x.size, WEIGHT), lb=obstacle.ravel())
    height, pressure = result.x.reshape(x.shape), result.w.reshape(x.shape)

    print(f"status: {result.status} (verified: {result.verify()})")
    print(f"{x.size} unknowns, {result.iterations} pivots, {result.solve_time:.3f} s")
    # Contact is exact, so no threshold is needed to find it.
    print(f"area in contact: {spacing**2 * np.count_nonzero(height == obstacle):.4f}")
    print(f"force on the obstacle: {spacing**2 * pressure.sum():.4f}")
    draw(x, y, obstacle, height, pressure, path)
    print(f"picture: {path}")


if __name__ == "__main__":
    main()
