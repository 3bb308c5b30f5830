import io
import math
import struct

import numpy as np
import pytest
from PIL import Image
from PIL.TiffImagePlugin import IFDRational

from rsedge_runtime import ImageError
from rsedge_runtime.flight.options import CameraOptions
from rsedge_runtime.flight.pictures import read_photo
from rsedge_runtime.flight.telemetry.xmp import MOST_XMP_BYTES, Xmp, xmp_position
from tests.drones import REAL, gimbal, ground_seen, write_photo, xmp
from tests.fuzzing import accepted

PIX4D = "Camera", "http://pix4d.com/camera/1.0"
DEWARP = "2020-01-02;3700,3690,10,-20,-0.26,0.11,0.001,0.002,-0.03"
FULL = {"ExifImageWidth": 4000, "ExifImageHeight": 3000}
REWRITTEN = {"ExifImageWidth": 400, "ExifImageHeight": 300}
PLANE = {"FocalLength": 5, "FocalPlaneXResolution": 640, "FocalPlaneResolutionUnit": 4}
NO_35 = {"FocalLengthIn35mmFilm": None}


@pytest.fixture
def shot_of(tmp_path):
    def read(packet=None, picture=(400, 300), name="a.jpg", **tags):
        path = write_photo(tmp_path / name, picture, packet or gimbal(), **tags)
        return read_photo(path).shot(CameraOptions())

    return read


def elements(prefix, **properties):
    return "".join(f"<{prefix}:{name}>{x}</{prefix}:{name}>" for name, x in properties.items())


# The angles are those of Parrot's manual, which gives one photo's in both conventions.
MAKERS = {
    "DJI": gimbal(43.75, 146.848038, -51.988888, -0.052789),
    "Autel": gimbal(43.75, 146.848038, -51.988888, -0.052789).replace("drone-dji", "drone"),
    "Parrot": elements(
        "drone-parrot",
        CameraYawDegree=146.848038,
        CameraPitchDegree=-51.988888,
        CameraRollDegree=-0.052789,
    )
    + elements("Camera", AboveGroundAltitude="175/4"),
    "older Autel": xmp(
        *PIX4D, Yaw=146.781036, Pitch=38.0111, Roll=-0.041258, AboveGroundAltitude=43.75
    ),
    "senseFly, with a new prefix": xmp(
        "ns1",
        "http://ns.sensefly.com/sensefly/1.0/",
        Heading=146.781036,
        PitchAngle=38.0111,
        RollAngle=-0.041258,
        Height=43.75,
    ),
}


@pytest.mark.parametrize("maker", MAKERS)
def test_each_makers_tags_give_the_same_pose(shot_of, maker):
    pose = shot_of(MAKERS[maker]).pose
    found = pose.height, pose.yaw, pose.pitch, pose.roll
    assert found == pytest.approx((43.75, 146.848038, -51.988888, -0.052789), abs=1e-3)


def test_a_wing_that_banks_right_looks_left(shot_of):
    shot = shot_of(xmp(*PIX4D, Yaw=0, Pitch=0, Roll=45, AboveGroundAltitude=50))
    assert shot.to_ground(shot.camera.centre) == pytest.approx([-50, 0], abs=1e-6)
    assert not shot.pose.stabilised


def test_a_small_dji_that_writes_zeros_has_the_aircrafts_yaw_and_no_pitch(shot_of):
    assert shot_of(gimbal(FlightYawDegree=70), Model="FC3582").pose.yaw == 70
    assert shot_of(gimbal(FlightYawDegree=70), Model="ZH20").pose.yaw == 0
    with pytest.raises(ImageError, match="`camera_pitch`"):
        shot_of(gimbal(pitch=0, FlightYawDegree=70), Model="FC7303")


@pytest.mark.parametrize(
    ("packet", "tags", "focal"),
    [
        ({}, FULL, 323.6),
        ({}, FULL | PLANE, 320),
        ({}, FULL | PLANE | NO_35, 320),
        ({}, REWRITTEN | PLANE, 323.6),
        ({"PrincipalPoint": "3.125,2.3"}, REWRITTEN | PLANE | NO_35, 320),
        ({"CalibratedFocalLength": 3100}, FULL, 310),
        ({"CalibratedFocalLength": 3100}, REWRITTEN, 323.6),
        (
            {"CalibratedFocalLength": 3100, "CalibratedOpticalCenterX": 2000}
            | {"CalibratedOpticalCenterY": 1500},
            REWRITTEN,
            310,
        ),
    ],
)
def test_a_resized_photo_keeps_its_focal_length(shot_of, packet, tags, focal):
    assert shot_of(gimbal(**packet), **tags).camera.focal[0] == pytest.approx(focal, abs=0.1)


def test_canons_fraction_keeps_the_sensors_width_though_the_size_was_rewritten(tmp_path):
    plane = {"FocalLength": 5, "FocalPlaneXResolution": IFDRational(1_000_000, 61)}
    path = write_photo(tmp_path / "a.jpg", Make="Canon", **plane, **REWRITTEN, **NO_35)
    reduced, own = struct.pack(">II", 1_000_000, 61), struct.pack(">II", 4_000_000, 244)
    camera = read_photo(path.read_bytes().replace(reduced, own)).geotag.camera
    assert camera.focal[0] == pytest.approx(322.7, abs=0.1)


@pytest.mark.parametrize(
    ("size", "model", "focal"),
    [((400, 225), "FC300S", 323.6), ((450, 300), "X", 350), ((400, 300), "FC6310", 350)],
)
def test_an_equivalent_focal_length_is_of_the_whole_sensor(shot_of, size, model, focal):
    assert shot_of(picture=size, Model=model).camera.focal[0] == pytest.approx(focal, abs=0.1)


def test_distortion_is_taken_unless_the_camera_has_undone_it(shot_of):
    camera = shot_of(gimbal(DewarpData=DEWARP, DewarpFlag=0), **FULL).camera
    assert (*camera.focal, *camera.principal) == pytest.approx((370, 369, 201, 148))
    assert camera.distortion == (-0.26, 0.11, 0.001, 0.002, -0.03)
    assert not any(shot_of(gimbal(DewarpData=DEWARP, DewarpFlag=1), **FULL).camera.distortion)
    items = "".join(f"<rdf:li>{x}</rdf:li>" for x in (0.1, 0.2, 0.3, 0.004, 0.005))
    listed = elements("Camera", PerspectiveDistortion=f"\n <rdf:Seq>{items}</rdf:Seq>")
    camera = shot_of(gimbal() + listed, **FULL, **PLANE).camera
    assert camera.distortion == (0.1, 0.2, 0.004, 0.005, 0.3)


@pytest.mark.parametrize(
    ("packet", "tags", "doubt"),
    [
        ("", {"ExifImageWidth": 4000, "ExifImageHeight": 2250}, "cropped"),
        (elements("crs", HasCrop="True"), {}, "cropped"),
        ("", {"DigitalZoomRatio": 2}, "digital zoom"),
        ("", {"Orientation": 2}, "mirrored"),
        ("", REWRITTEN | PLANE | NO_35, "resized"),
        (elements("Camera", ModelType="fisheye"), {}, "fisheye"),
        (elements("GPano", ProjectionType="equirectangular"), {}, "panorama"),
    ],
)
def test_a_focal_length_that_may_be_wrong_is_not_used(shot_of, packet, tags, doubt):
    with pytest.raises(ImageError, match=f"{doubt}.*Give `fov`"):
        shot_of(gimbal() + packet, **tags)


@pytest.mark.parametrize(("orientation", "turns"), [(1, 0), (6, -1), (3, 2), (8, 1)])
def test_the_pose_follows_a_photo_that_is_shown_turned(shot_of, orientation, turns):
    shot = shot_of(gimbal(50, 20, -70, 5), Orientation=orientation)
    wanted = np.rot90(ground_seen((400, 300), shot.camera.focal[0], 50, 20, -70, 5), turns)
    assert shot.to_ground([10.5, 40.5]) == pytest.approx(wanted[40, 10])


def test_a_photo_whose_pixels_an_editor_has_turned_has_no_yaw(shot_of):
    with pytest.raises(ImageError, match=r"has turned its pixels.*Give `camera_yaw`\."):
        shot_of(picture=(300, 400), **FULL)


@pytest.mark.parametrize("name", ["a.webp", "a.png"])
def test_other_formats_have_exif_too(tmp_path, name):
    tags = {"Make": "X", "GPSAltitude": 12, "GPSAltitudeRef": 1}
    geotag = read_photo(write_photo(tmp_path / name, **tags)).geotag
    assert (geotag.position.latitude, geotag.altitude) == (-48.5, -12)
    assert geotag.camera.focal[0] == pytest.approx(323.6, abs=0.1)


@pytest.mark.skipif(not REAL.is_dir(), reason="needs the shared data")
@pytest.mark.parametrize(
    ("name", "height", "fov"),
    [
        ("files/DJI_0025.JPG", 40, 81.7),
        ("flights/brighton-beach/DJI_0025.JPG", 40, 81.7),
        ("flights/seneca/IMG_0450.jpg", 69.7, 71.6),
    ],
)
def test_real_photos_whole_and_halved(name, height, fov):
    shot = read_photo(REAL / name).shot(CameraOptions())
    found = 2 * math.degrees(math.atan(shot.camera.width / 2 / shot.camera.focal[0]))
    assert (shot.pose.height, found) == pytest.approx((height, fov), abs=0.1)


def test_xmp_beyond_the_limit_is_not_read():
    packet = gimbal().encode()
    assert Xmp(packet).number("RelativeAltitude") == 50
    assert Xmp(b" " * MOST_XMP_BYTES + packet).number("RelativeAltitude") is None


def test_damaged_xmp_gives_no_position_or_else_one_on_the_earth():
    packet = b'<r d:GpsLatitude="-33.5"><exif:GPSLongitude>70,15.5W</exif:GPSLongitude></r>'
    found = list(filter(None, accepted(packet, lambda content: xmp_position(Xmp(content)))))
    assert 20 < len(found) < 150
    assert all(abs(each.longitude) <= 180 and abs(each.latitude) <= 90 for each in found)


@pytest.mark.filterwarnings("ignore::UserWarning")  # Pillow's, of damaged EXIF
def test_damaged_tags_give_a_finite_shot_or_an_error(tmp_path):
    path = write_photo(tmp_path / "a.jpg", (8, 6), gimbal(DewarpData=DEWARP), **FULL, **PLANE)
    image = Image.open(path)

    def parse(exif, packet):
        image.save(file := io.BytesIO(), "JPEG", exif=exif, xmp=packet)
        return read_photo(file.getvalue()).shot(CameraOptions())

    exif, packet = image.info["exif"], image.info["xmp"]
    found = accepted(exif, lambda x: parse(x, packet), count=150)
    found += accepted(packet, lambda x: parse(exif, x), count=150)
    assert 100 < len(found) < 280
    assert all(np.isfinite([*x.camera.focal, *x.pose.rotation.flat]).all() for x in found)
