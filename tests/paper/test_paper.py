import numpy as np
import pytest
from matplotlib.image import imread

from koopman_gym.paper import table
from koopman_gym.paper.control_example import run


def test_only_the_known_slips_differ():
    logistic, ratio = [row for row in table.rows() if not row.agrees]
    assert np.argwhere(~np.isclose(logistic.printed, logistic.ours)).tolist() == [[2, 5]]
    assert ratio.ours == pytest.approx(0.2208, abs=1e-4)
    assert run("lqr").listing_sum == pytest.approx(448_619, rel=1e-3)
    assert run("kooc").listing_sum == pytest.approx(151_958, rel=1e-3)


@pytest.mark.slow
def test_the_command_writes_five_figures_and_the_table(cli, tmp_path):
    cli("paper", "--out", tmp_path / "new")
    pictures = [imread(path) for path in (tmp_path / "new").glob("*.png")]
    assert len(pictures) == 5 and all(picture.std() > 0.05 for picture in pictures)
    assert "990.174 / 4485.192" in (tmp_path / "new/results.md").read_text()
