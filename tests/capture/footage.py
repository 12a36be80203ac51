"""Small files as cameras write them."""

import av
import cv2
import numpy as np
from PIL import ExifTags, Image


def picture(seed=0, rows=48, columns=64):
    """Smooth colour that differs in every corner and channel."""
    coarse = np.random.default_rng(seed).integers(20, 236, (6, 8, 3), np.uint8)
    return cv2.resize(coarse, (columns, rows), interpolation=cv2.INTER_LINEAR)


def difference(first, second):
    assert first.shape == second.shape
    return np.abs(first.astype(float) - second).mean()


def write_still(path, seed=0, **exif_tags):
    exif = Image.Exif()
    exif[ExifTags.Base.Make] = "test"
    for name, value in exif_tags.items():
        exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base[name]] = value
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(picture(seed)[..., ::-1]).save(path, **({"exif": exif} if exif_tags else {}))
    return path


def write_video(path, frames, codec="libx264", rotation=0, **metadata):
    options = {"movflags": "faststart"} if path.suffix.lower() == ".mp4" else {}
    with av.open(str(path), "w", options=options) as container:
        container.metadata.update(metadata)
        stream = container.add_stream(codec, rate=10)
        stream.height, stream.width = frames[0].shape[:2]
        if rotation:
            stream.set_display_rotation(rotation)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="bgr24")))
        container.mux(stream.encode())
    return path
