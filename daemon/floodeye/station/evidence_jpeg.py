"""An overlay as a JPEG of a size that suits a card or a metered link."""

import cv2

from floodeye.arrays import Frame

SNAPSHOT_BYTES = 40_000
_SMALLEST_SIDE_PX = 64


def evidence_jpeg(overlay: Frame) -> bytes:
    return _jpeg(overlay, side_px=1280, quality=70, most_bytes=200_000)


def snapshot_jpeg(overlay: Frame) -> bytes:
    return _jpeg(overlay, side_px=640, quality=60, most_bytes=SNAPSHOT_BYTES)


def _jpeg(picture: Frame, side_px: int, quality: int, most_bytes: int) -> bytes:
    height, width = picture.shape[:2]
    scale = min(1, side_px / max(height, width))
    size = max(1, round(width * scale)), max(1, round(height * scale))
    small = cv2.resize(picture, size, interpolation=cv2.INTER_AREA)
    jpeg = cv2.imencode(".jpg", small, [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes()
    if len(jpeg) > most_bytes and side_px > _SMALLEST_SIDE_PX:
        return _jpeg(picture, side_px * 4 // 5, quality, most_bytes)
    return jpeg
