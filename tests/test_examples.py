"""Every example runs from a folder of its own, as a user would run it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, folder, *arguments):
    command = [sys.executable, str(EXAMPLES / name), *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert re.search(r"\b(optimal|locallyOptimal|collapse|Verified: True)\b", done.stdout), (
        done.stdout
    )
    return done.stdout


def numbers_after(label, output):
    line = re.search(rf"^\s*{label}\s(.*)$", output, re.MULTILINE)
    return [float(word) for word in line[1].split()]


def check_unmixing(folder):
    output = run("nonnegative_least_squares.py", folder)
    rows = [numbers_after(dye, output) for dye in ("lemon", "amber", "scarlet", "violet", "blue")]
    for true, _, amount, dual in rows:
        assert amount == pytest.approx(true, abs=0.02)
        assert min(amount, dual) == 0
    assert any(dual > 0 for *_, dual in rows)


def check_obstacle(folder):
    output = run("obstacle.py", folder, "membrane.png")
    assert "verified: True" in output
    assert 0 < numbers_after("area in contact:", output)[0] < 1
    assert (folder / "membrane.png").read_bytes().startswith(b"\x89PNG")


def check_option(folder):
    output = run("american_option.py", folder)
    value, tree = numbers_after("100", output)
    assert value == pytest.approx(tree, abs=0.005)
    assert numbers_after("70", output)[0] == 30  # so deep in the money that it is exercised


def check_truss(folder):
    output = run("three_bar_truss.py", folder)
    assert numbers_after("3", output.replace("yield  right", ""))[0] == pytest.approx(
        177.5 * (1 + 2**0.5), 1e-5
    )


def check_portal(folder):
    output = run("portal_frame.py", folder)
    assert output.count(f"{6 * 464 / 800:.6f}") == 3  # the combined mechanism, by all three routes


def check_tall_frame(folder):
    assert "Verified: True" in run("tall_frame.py", folder, "frame.png")
    assert (folder / "frame.png").read_bytes().startswith(b"\x89PNG")


def check_contact(folder):
    output = run("contact.py", folder, "contact.png")
    found, hertz = numbers_after("peak pressure:", output.replace("MPa; Hertz gives", ""))
    assert found == pytest.approx(hertz, rel=0.01)
    assert numbers_after("lift:", output.replace("mm", ""))[0] > 0
    assert output.count("optimal") == 5 and output.count("no equilibrium") == 1


def check_plate(folder):
    found, exact = numbers_after(
        "limit load:", run("perforated_plate.py", folder).replace("exact", "")
    )
    assert found == pytest.approx(exact, rel=0.005)


def check_cournot(folder):
    outputs = numbers_after("outputs", run("cournot.py", folder))
    assert outputs == [36.933, 41.818, 43.707, 42.659, 39.179]  # as published


def check_traffic(folder):
    before, after = re.findall(r"takes (\S+) minutes", run("traffic.py", folder))
    assert float(before) == pytest.approx(11.5 + 45 * (1 + 0.15 / 256), abs=0.01)
    assert float(after) > float(before)


def check_tolls(folder):
    assert "revenue 4800" in run("toll_setting.py", folder)  # 6 from each of 800 drivers


def check_frontier(folder):
    assert "no solution beyond 0.0775" in run("efficient_frontier.py", folder)  # the best two funds


def check_lasso(folder):
    entered = re.findall(r"feature +(\d+) enters", run("lasso_path.py", folder))
    assert set(entered) == {"2", "7", "11", "23"}


CHECKS = {
    "efficient_frontier.py": check_frontier,
    "lasso_path.py": check_lasso,
    "cournot.py": check_cournot,
    "traffic.py": check_traffic,
    "toll_setting.py": check_tolls,
    "three_bar_truss.py": check_truss,
    "portal_frame.py": check_portal,
    "tall_frame.py": check_tall_frame,
    "contact.py": check_contact,
    "perforated_plate.py": check_plate,
    "nonnegative_least_squares.py": check_unmixing,
    "obstacle.py": check_obstacle,
    "american_option.py": check_option,
}


@pytest.mark.parametrize("name", sorted({*CHECKS, *(path.name for path in EXAMPLES.glob("*.py"))}))
def test_example(name, tmp_path):
    if name in CHECKS:
        CHECKS[name](tmp_path)
    else:
        run(name, tmp_path)
