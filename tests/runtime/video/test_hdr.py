import av
import numpy as np
import pytest

from rsedge_runtime.video.decoding import decode
from rsedge_runtime.video.hdr import HLG, PQ, to_sdr

COLOURS = np.array([(30, 80, 35), (200, 170, 120), (40, 80, 140), (110, 110, 110), (180, 60, 50)])
TO_BT2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]])
TO_P3 = np.array([[0.8225, 0.1775, 0], [0.0332, 0.9668, 0], [0.0171, 0.0724, 0.9105]])
GAMUTS = {1: np.eye(3), 9: TO_BT2020, 12: TO_P3}
SDR = 1


def as_signal(sdr, transfer, primaries):
    """From 0 to 1, by BT.2408: white is 203 nits."""
    nits = 203 * (sdr / 255) ** 2.4 @ GAMUTS[primaries].T
    if transfer == SDR:
        return (nits / 203) ** (1 / 2.4)
    if transfer == PQ:
        power = (nits / 10_000) ** 0.1593017578125
        return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375
    luminance = nits @ (0.2627, 0.678, 0.0593) / 1000
    scene = nits / 1000 / luminance[..., None] ** (0.2 / 1.2)
    bright = 0.17883277 * np.log(np.maximum(12 * scene, 1) - 0.28466892) + 0.55991073
    return np.where(scene > 1 / 12, bright, np.sqrt(3 * scene))


def ten_bit_frame(signal, layout):
    """By BT.2020's matrix, and not by FFmpeg, whose mistakes could cancel out."""
    luma = signal @ (0.2627, 0.678, 0.0593)
    blue = (signal[..., 2] - luma) / 1.8814
    red = (signal[..., 0] - luma) / 1.4746
    frame = av.VideoFrame(luma.shape[1], len(luma), layout)
    planes = 64 + 876 * luma, 512 + 896 * blue, 512 + 896 * red
    for plane, values in zip(frame.planes, planes, strict=True):
        rows = np.zeros((plane.height, plane.line_size // 2), "<u2")
        sampled = values[:: frame.height // plane.height, :: frame.width // plane.width]
        rows[:, : plane.width] = np.rint(sampled)
        plane.update(rows.tobytes())
    return frame


@pytest.mark.parametrize("layout", ["yuv420p10le", "yuv422p10le", "yuv444p10le"])
@pytest.mark.parametrize(
    ("transfer", "primaries"), [(HLG, 9), (PQ, 9), (PQ, 12), (SDR, 9), (SDR, 1)]
)
def test_a_ten_bit_video_has_the_colours_of_a_photo(tmp_path, caplog, transfer, primaries, layout):
    signal = as_signal(np.broadcast_to(COLOURS.repeat(16, 0), (16, 80, 3)), transfer, primaries)
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", 1, width=80, height=16, pix_fmt=layout)
        stream.codec_context.color_trc = transfer
        stream.codec_context.color_primaries = primaries
        stream.codec_context.colorspace = 9
        container.mux(stream.encode(ten_bit_frame(signal, layout)))
        container.mux(stream.encode())
    for bgr, expected in ((False, COLOURS), (True, COLOURS[:, ::-1])):
        ((_, pixels),) = decode(tmp_path / "a.mkv", None, bgr)
        assert np.abs(pixels[8, 8::16] - expected).max() <= 2
    assert not caplog.text


@pytest.mark.parametrize(("transfer", "white"), [(HLG, 191), (PQ, 148)])
def test_highlights_roll_off_above_reference_white(transfer, white):
    levels = 257 * np.arange(256, dtype=np.uint16)
    greys = to_sdr(levels.repeat(3).reshape(256, 1, 3), transfer, 9)[:, 0, 1]
    assert np.diff(greys.astype(int)).min() >= 0
    assert 245 <= greys[white] < greys[white + 10] <= greys[-1] == 255
