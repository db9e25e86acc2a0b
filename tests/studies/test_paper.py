import re
import runpy
import sys
from pathlib import Path

from PIL import Image

SCRIPT = Path(__file__).parents[2] / "docs" / "paper_figures.py"


def test_the_script_draws_the_four_figures_with_the_public_library(tmp_path, monkeypatch, capsys):
    assert not re.search(r"\._[a-z]", SCRIPT.read_text(encoding="utf-8"))
    monkeypatch.setattr(sys, "argv", ["", "--out", str(tmp_path), "--side", "30", "--runs", "4", "--methods"])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    for number in range(1, 5):
        with Image.open(tmp_path / f"paper-{number}.png") as figure:
            assert len(figure.getcolors(1 << 20)) > 3
    printed = capsys.readouterr().out
    counts = re.search(r"figure 4: on average S = (\d+), I = (\d+), R = (\d+)", printed).groups()
    assert abs(sum(map(int, counts)) - 900) <= 1
    assert printed.count("largest gap to the exact clock") == 4
