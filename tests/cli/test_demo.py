import numpy as np
from PIL import Image

from evinv.cli import main


def test_the_demo_draws_a_result_like_the_truth_and_overwrites_nothing(tmp_path, capsys):
    path = tmp_path / "new/demo.png"
    assert main(["demo", "-o", str(path.parent)]) == 0
    assert capsys.readouterr().out == f"{path}\n"
    with Image.open(path) as sheet:
        panels = np.array_split(np.array(sheet.convert("L"))[20:290, 6:-6], 5, axis=1)
    likeness = [
        np.corrcoef(x[:, 10:-10].ravel(), panels[4][:, 10:-10].ravel())[0, 1] for x in panels
    ]
    assert likeness[3] > 0.85 > 0.5 > max(likeness[:3])

    before = path.read_bytes()
    assert main(["demo", "-o", str(path.parent), "--prior", "tikhonov"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert path.read_bytes() == before
