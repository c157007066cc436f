import re

import pytest

import boldjax
from boldjax._cli.main import main


@pytest.mark.long_chains
def test_demo_says_it_is_simulated_and_finds_both_hands(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "demo")]) == 0
    printed = capsys.readouterr().out
    assert str(tmp_path / "demo" / "report.html") in printed
    assert [float(dice) > 0.9 for dice in re.findall(r"Dice ([\d.]+)", printed)] == [True, True]
    places = dict(re.findall(r"more for the (\w+) hand: \d{3} voxels around \((-?\d+)", printed))
    assert int(places["left"]) > 20 and int(places["right"]) < -20
    assert "report.html#viewer" in printed
    assert "simulated" in boldjax.load(tmp_path / "demo").warnings[0]
