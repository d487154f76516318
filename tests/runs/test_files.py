import numpy as np
import pytest

from evinv.runs.files import atomic_file, encode_png


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("depth", [8, 16])
def test_another_decoder_reads_our_png(channels, depth):
    cv2 = pytest.importorskip("cv2")
    levels = np.random.default_rng(0).integers(0, 2**depth, (channels, 5, 7))
    content = np.frombuffer(encode_png(levels / (2**depth - 1), depth), np.uint8)
    decoded = np.atleast_3d(cv2.imdecode(content, cv2.IMREAD_UNCHANGED))
    np.testing.assert_array_equal(decoded[..., ::-1].transpose(2, 0, 1), levels)


def test_failed_write_leaves_the_old_file_alone(tmp_path):
    def interrupted():
        with atomic_file(tmp_path / "result") as stream:
            stream.write(b"new")
            raise KeyboardInterrupt

    (tmp_path / "result").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
