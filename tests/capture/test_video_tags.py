import av
import numpy as np

from floodeye.capture.files import open_burst


def test_a_video_whose_tags_are_not_utf8_is_read(tmp_path):
    path = tmp_path / "river.mp4"
    with av.open(str(path), "w") as video:
        video.metadata["title"] = "Br?cke"
        stream = video.add_stream("mpeg4", rate=4)
        stream.width, stream.height = 64, 48
        video.mux(stream.encode(av.VideoFrame.from_ndarray(np.zeros((48, 64, 3), np.uint8))))
        video.mux(stream.encode())
    written = path.read_bytes()
    assert b"Br?cke" in written
    path.write_bytes(written.replace(b"Br?cke", "Brücke".encode("latin-1")))
    assert len(list(open_burst(path).frames())) == 1
