"""Small products, laid out as their makers ship them. Each shows an 8-bit colour picture.

White is a reflectance of 0.255, and the bands that are no colours repeat the green one.
"""

import json
import math
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image
from PIL.TiffImagePlugin import IFDRational
from rasterio import Affine

from rsedge_runtime.imagery.open import open_image
from rsedge_runtime.imagery.readers.base import Need
from tests.runtime.mapping.mosaics import UTM
from tests.standins import write_raster

REFLECTANCE_RANGE = (0, 0.255)
CLEAR_QA = 21824
SUN_ELEVATION = 30
S2_METRES = {"B01": 60, "B02": 10, "B03": 10, "B04": 10, "B05": 20, "B06": 20, "B07": 20}
S2_METRES |= {"B08": 10, "B8A": 20, "B09": 60, "B10": 60, "B11": 20, "B12": 20}
S2_SCENE = "T33TWL_20230601T100031"
PLANET_SCENE = "20230601_093012_44_24c4"
LOSSLESS = {"driver": "JP2OpenJPEG", "REVERSIBLE": "YES", "QUALITY": "100"}


def read(source):
    """Its reader's description, its physical values with NaN in the gaps, and its clouds."""
    with open_image(source, need=Need.WINDOWS) as view:
        reader = view.reader
        shape = reader.height, reader.width
        stored, gaps = reader.read(range(1, reader.count + 1), view.window, shape)
        scales, offsets = np.array(reader.scales or [(1, 0)]).T
        values = np.where(False if gaps is None else gaps, np.nan, stored * scales + offsets)
        return reader, values, reader.clouds(view.window, shape)


def names(reader):
    return [band.name for band in reader.bands]


def write_band(path, values, step=1, dtype="uint16", **profile):
    values = np.atleast_3d(np.rint(values))[::step, ::step].astype(dtype)
    place = UTM | {"transform": UTM["transform"] * Affine.scale(step)}
    return write_raster(path, values, **place | profile)


def write_mtl(file, groups):
    if file.suffix == ".json":
        texts = {group: {k: str(v) for k, v in values.items()} for group, values in groups.items()}
        text = json.dumps({"LANDSAT_METADATA_FILE": texts})
    else:
        group, value = "GROUP = {0}\n{1}END_GROUP = {0}\n", "  {0} = {1}\n"
        if file.suffix == ".xml":
            group = value = "<{0}>{1}</{0}>\n"
        inner = (
            group.format(name, "".join(value.format(*pair) for pair in values.items()))
            for name, values in groups.items()
        )
        text = group.format("LANDSAT_METADATA_FILE", "".join(inner))
    file.write_text(text)


def landsat(folder, picture, mission="LC08", level="L2SP", form="txt", qa=CLEAR_QA, day="0601"):
    stem = f"{mission}_{level}_190029_2023{day}_20231207_02_T1"
    is_oli = mission in ("LC08", "LC09")
    colours = {2: 2, 3: 1, 4: 0} if is_oli else {1: 2, 2: 1, 3: 0}
    optical = range(1, 8) if is_oli else (1, 2, 3, 4, 5, 7)
    thermal = 10 if is_oli else 6
    sun = math.sin(math.radians(SUN_ELEVATION))
    level_1, level_2 = {}, {}
    for number in optical:
        light = picture[:, :, colours.get(number, 1)] / 1000
        level_1 |= {f"REFLECTANCE_MULT_BAND_{number}": 2e-5, f"REFLECTANCE_ADD_BAND_{number}": -0.1}
        level_2[f"REFLECTANCE_MULT_BAND_{number}"] = 2.75e-5
        level_2[f"REFLECTANCE_ADD_BAND_{number}"] = -0.2
        if level == "L2SP":
            write_band(folder / f"{stem}_SR_B{number}.TIF", (light + 0.2) / 2.75e-5, nodata=0)
        else:
            write_band(folder / f"{stem}_B{number}.TIF", (light * sun + 0.1) / 2e-5)
    flat = np.ones(picture.shape[:2])
    groups = {"IMAGE_ATTRIBUTES": {"SUN_ELEVATION": SUN_ELEVATION}}
    groups["IMAGE_ATTRIBUTES"]["DATE_ACQUIRED"] = f"2023-{day[:2]}-{day[2:]}"
    if level == "L2SP":
        write_band(folder / f"{stem}_ST_B{thermal}.TIF", flat * (300 - 149) / 0.00341802)
        write_band(folder / f"{stem}_ST_QA.TIF", flat, dtype="int16")
        groups["LEVEL2_SURFACE_REFLECTANCE_PARAMETERS"] = level_2
    else:
        # As shipped, the centres of its corner pixels are those of the other bands.
        pan = (flat * 0.1 * sun + 0.1).repeat(2, 0).repeat(2, 1)[1:, 1:] / 2e-5
        inset = UTM["transform"] * Affine.translation(0.25, 0.25) * Affine.scale(0.5)
        write_band(folder / f"{stem}_B8.TIF", pan, transform=inset)
        level_1 |= {"REFLECTANCE_MULT_BAND_8": 2e-5, "REFLECTANCE_ADD_BAND_8": -0.1}
        for key in ("10",) if is_oli else ("6_VCID_1", "6_VCID_2"):
            write_band(folder / f"{stem}_B{key}.TIF", flat * 200)
            level_1 |= {f"RADIANCE_MULT_BAND_{key}": 0.04, f"RADIANCE_ADD_BAND_{key}": 1}
        write_band(folder / f"{stem}_SZA.TIF", flat, dtype="int16")
    groups["LEVEL1_RADIOMETRIC_RESCALING"] = level_1
    write_band(folder / f"{stem}_QA_PIXEL.TIF", flat * qa)
    write_band(folder / f"{stem}_QA_RADSAT.TIF", flat * 0)
    Image.fromarray(picture[::2, ::2]).save(folder / f"{stem}_thumb_small.jpeg")
    write_mtl(folder / f"{stem}_MTL.{form}", groups)
    return folder


def sentinel2(folder, picture, level="L2A", baseline="05.09", classes=4, bands=S2_METRES):
    """The picture's sides are multiples of 6. `classes` are those of SCL, at 10 m."""
    granule = Path(f"GRANULE/{level}_T33TWL_A041477_20230601T100300")
    offset = 1000 if baseline >= "04.00" else 0
    listed = []

    def write(name, metres, values, dtype="uint16"):
        stem = f"R{metres}m/{S2_SCENE}_{name}_{metres}m" if level == "L2A" else f"{S2_SCENE}_{name}"
        listed.append(granule / "IMG_DATA" / stem)
        write_band(folder / f"{listed[-1]}.jp2", values, metres // 10, dtype, **LOSSLESS)

    for name, metres in bands.items():
        values = picture[:, :, {"B02": 2, "B04": 0}.get(name, 1)] * 10.0 + offset
        if level == "L1C" or name != "B10":
            write(name, metres, values)
        if level == "L2A" and name in ("B02", "B03", "B04"):
            write(name, 20, values)
    write("TCI", 10, picture, "uint8")
    if level == "L2A":
        write("AOT", 10, picture[:, :, 0])
        write("SCL", 20, np.broadcast_to(classes, picture.shape[:2]), "uint8")
    write_band(folder / granule / "QI_DATA/MSK_DETFOO_B02.jp2", picture[:, :, 0], **LOSSLESS)
    (folder / "HTML").mkdir()
    Image.new("RGB", (8, 8)).save(folder / "HTML/banner_1.png")
    prefix, tag = ("BOA_", "BOA_ADD_OFFSET") if level == "L2A" else ("", "RADIO_ADD_OFFSET")
    offsets = (f'<{tag} band_id="{n}">-{offset}</{tag}>' for n in range(13 if offset else 0))
    (folder / f"MTD_MSI{level}.xml").write_text(
        '<?xml version="1.0" encoding="UTF-8"?>\n<n1:User_Product xmlns:n1="urn:example">'
        "<n1:General_Info><PRODUCT_START_TIME>2023-06-01T10:00:31.024Z</PRODUCT_START_TIME>"
        f"<PROCESSING_BASELINE>{baseline}</PROCESSING_BASELINE>"
        + "".join(f"<IMAGE_FILE>{file}</IMAGE_FILE>" for file in listed)
        + f'<{prefix}QUANTIFICATION_VALUE unit="none">10000</{prefix}QUANTIFICATION_VALUE>'
        + f"<Offsets>{''.join(offsets)}</Offsets></n1:General_Info></n1:User_Product>"
    )
    return folder


def planetscope(folder, picture, asset="AnalyticMS_SR", scene=PLANET_SCENE, cloud=0):
    """A clipped scene. It returns the image's file."""
    order = (2, 2, 1, 1, 1, 0, 1, 1) if "8b" in asset else (2, 1, 0, 1)
    coefficients = 2e-5 + 1e-6 * np.arange(len(order))
    light = picture[:, :, order] / 1000
    stored = light / (1e-4 if "SR" in asset or "toar" in asset else coefficients)
    # Older scenes say that their first band is red, and their fourth alpha.
    roles = None if "8b" in asset else ("red", "green", "blue", "alpha")
    image = write_band(folder / f"{scene}_3B_{asset}_clip.tif", stored, roles=roles)
    marks = np.zeros((*picture.shape[:2], 8))
    marks[:, :, 5] = cloud
    marks[:, :, 0] = 1 - marks[:, :, 5]
    marks[:, :, 6] = 95
    write_band(folder / f"{scene}_3B_udm2_clip.tif", marks, dtype="uint8")
    bands = (
        f"<ps:bandSpecificMetadata><ps:bandNumber>{number}</ps:bandNumber><!-- to reflectance -->"
        f"<ps:reflectanceCoefficient>{value}</ps:reflectanceCoefficient></ps:bandSpecificMetadata>"
        for number, value in enumerate(coefficients, 1)
    )
    name = f"{scene}_3B_AnalyticMS{'_8b' if '8b' in asset else ''}_metadata_clip.xml"
    (folder / name).write_text(f'<ps:Scene xmlns:ps="urn:example">{"".join(bands)}</ps:Scene>')
    return image


def write_photo(path, values, xmp=None, **tags):
    """One band of a drone's capture. `tags` are EXIF's, but for BlackLevel and Software."""
    exif = Image.Exif()
    inner = {}
    for name, value in tags.items():
        own = exif if name in ("BlackLevel", "Software", "Model") else inner
        own[ExifTags.Base[name]] = IFDRational(value) if isinstance(value, float) else value
    if inner:
        exif[ExifTags.IFD.Exif] = inner
    if xmp:
        packet = f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF>{xmp}</rdf:RDF></x:xmpmeta>'
        exif[ExifTags.Base.XMLPacket] = packet.encode()
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.rint(values).astype("uint16")).save(path, exif=exif.tobytes())
    return path


def micasense(folder, picture, number=0, exposure=1 / 512, irradiance=100):
    """With a light sensor, unless `irradiance` is 0. It returns the first band's file."""
    bands = (("Blue", 475, 2), ("Green", 560, 1), ("Red", 668, 0), ("NIR", 842, 1))
    files = []
    for index, (name, wavelength, colour) in enumerate((*bands, ("Red edge", 717, 1)), 1):
        response = 4e-4 + 5e-5 * index
        radiance = picture[:, :, colour] / 1000 / math.pi  # under 1 W/(m2 nm)
        xmp = (
            f"<rdf:Description><Camera:BandName>{name}</Camera:BandName>"
            f"<Camera:CentralWavelength>{wavelength}</Camera:CentralWavelength>"
            f"<MicaSense:RadiometricCalibration>\n <rdf:Seq>\n  <rdf:li>{response}</rdf:li>\n"
            "  <rdf:li>1e-7</rdf:li><rdf:li>1e-5</rdf:li></rdf:Seq>"
            f"</MicaSense:RadiometricCalibration><MicaSense:CaptureId>c{number}"
            f"</MicaSense:CaptureId><DLS:HorizontalIrradiance>{irradiance}"
            "</DLS:HorizontalIrradiance></rdf:Description>"
        )
        stored = 4800 + radiance * 2 * exposure * 2**16 / response
        tags = {"ExposureTime": exposure, "ISOSpeed": 200, "BlackLevel": (4800,) * 4}
        tags["DateTimeOriginal"] = "2023:06:01 10:15:00"
        files.append(write_photo(folder / f"IMG_{number:04}_{index}.tif", stored, xmp, **tags))
    return files[0]


def dji(files, picture):
    """`files` are by their bands' names."""
    for index, (name, path) in enumerate(files.items()):
        microseconds = 1000 + 500 * index
        xmp = (
            f'<rdf:Description drone-dji:BandName="{name}" drone-dji:CaptureUUID="c1"\n'
            f' drone-dji:SensorGain="2.000" drone-dji:ExposureTime="{microseconds}"'
            ' drone-dji:SensorGainAdjustment="1.25" drone-dji:Irradiance="500.0">'
            "<Camera:BlackCurrent>3200</Camera:BlackCurrent></rdf:Description>"
        )
        light = picture[:, :, {"Red": 0, "Blue": 2}.get(name, 1)] / 1000
        write_photo(path, 3200 + light * 500 / 1.25 * 2 * microseconds * 1e-6 * 2**16, xmp)
