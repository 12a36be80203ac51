"""Find the truncated JPEGs that libjpeg decodes without complaint.

Their made-up lower part has a level upper edge, which would pass for a waterline.
"""

from pathlib import Path

import numpy as np
from PIL import Image

_START_OF_SCAN = b"\xff\xda"
_END_OF_IMAGE = b"\xff\xd9"
_FILLER_GREY = 128


def is_cut_short(image: Image.Image, path: Path) -> bool:
    data = path.read_bytes()
    return _ends_in_padding(data) or (_ends_in_filler(image) and not _decodes_strictly(data))


def _ends_in_padding(data: bytes) -> bool:
    """An upload that reserved its space and then stopped leaves zeros, and no end marker."""
    return data.endswith(bytes(64)) and data.rfind(_END_OF_IMAGE) < data.rfind(_START_OF_SCAN)


def _ends_in_filler(image: Image.Image) -> bool:
    """Where the end marker comes too early, libjpeg paints the rest in flat grey."""
    width, height = image.size
    corner = image.crop((max(width - 4, 0), height - 1, width, height))
    return bool((np.asarray(corner) == _FILLER_GREY).all())


def _decodes_strictly(data: bytes) -> bool:
    """A second opinion, since a whole picture may be grey in its corner too."""
    import av

    decoder = av.CodecContext.create("mjpeg", "r")
    decoder.options = {"err_detect": "explode"}
    try:
        decoder.decode(av.Packet(data))
    except av.InvalidDataError:
        return False
    except av.FFmpegError:
        pass  # a kind of JPEG that FFmpeg lacks is no sign of damage
    return True
