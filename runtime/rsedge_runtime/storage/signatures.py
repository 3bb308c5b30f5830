"""What marks a file as an image: its first bytes, or the suffix of a camera's raw file."""

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# And those of JPEG, PNG, WebP and JPEG 2000.
SIGNATURES = (*TIFF_SIGNATURES, b"\xff\xd8\xff", b"\x89PNG", b"RIFF", b"\0\0\0\x0cjP")
CAMERA_RAW_SUFFIXES = tuple(
    f".{each}"
    for each in "dng cr2 cr3 nef arw raf orf rw2 pef srw iiq 3fr".split()  # noqa: SIM905
)
