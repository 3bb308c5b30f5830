import av
import numpy as np
import pytest

from rsedge_runtime.video.decoding import decode
from rsedge_runtime.video.hdr import HLG, PQ, to_sdr

COLOURS = np.array([(30, 80, 35), (200, 170, 120), (40, 80, 140), (110, 110, 110), (180, 60, 50)])
TO_BT2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]])


def as_hdr(sdr, transfer):
    """The signal from 0 to 1, by BT.2408: white is 203 nits."""
    nits = 203 * (sdr / 255) ** 2.4 @ TO_BT2020.T
    if transfer == PQ:
        power = (nits / 10_000) ** 0.1593017578125
        return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375
    luminance = nits @ (0.2627, 0.678, 0.0593) / 1000
    scene = nits / 1000 / luminance[..., None] ** (0.2 / 1.2)
    bright = 0.17883277 * np.log(np.maximum(12 * scene, 1) - 0.28466892) + 0.55991073
    return np.where(scene > 1 / 12, bright, np.sqrt(3 * scene))


@pytest.mark.parametrize("bgr", [False, True])
@pytest.mark.parametrize("transfer", [HLG, PQ])
def test_an_hdr_video_has_the_colours_of_a_photo(tmp_path, caplog, transfer, bgr):
    signal = as_hdr(np.broadcast_to(COLOURS.repeat(16, 0), (16, 80, 3)), transfer)
    frame = av.VideoFrame.from_ndarray(np.rint(65535 * signal).astype("uint16"), "rgb48le")
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", 1, width=80, height=16, pix_fmt="yuv444p10le")
        stream.codec_context.color_trc = transfer
        stream.codec_context.color_primaries = 9
        stream.codec_context.colorspace = 1
        frame = frame.reformat(format="yuv444p10le", dst_colorspace="ITU709")
        container.mux(stream.encode(frame))
        container.mux(stream.encode())
    ((_, pixels),) = decode(tmp_path / "a.mkv", None, bgr)
    expected = COLOURS[:, ::-1] if bgr else COLOURS
    assert np.abs(pixels[8, 8::16] - expected).max() <= 2
    assert not caplog.text


@pytest.mark.parametrize(("transfer", "white"), [(HLG, 191), (PQ, 148)])
def test_highlights_roll_off_above_reference_white(transfer, white):
    levels = 257 * np.arange(256, dtype=np.uint16)
    greys = to_sdr(levels.repeat(3).reshape(256, 1, 3), transfer, 9)[:, 0, 1]
    assert np.diff(greys.astype(int)).min() >= 0
    assert 245 <= greys[white] < greys[white + 10] <= greys[-1] == 255
