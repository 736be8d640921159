import json
from dataclasses import replace

import laspy
import numpy as np
import tifffile
from plyfile import PlyData

from rangefeed.files.export.exporter import Exporter
from rangefeed.pipeline.quality import QualityWarning, WarningCode
from tests.support.exports import located_frames


def test_every_file_carries_the_warnings_of_its_frames(tmp_path):
    warned, clean = located_frames(2)
    warned = replace(
        warned,
        warnings=(QualityWarning(WarningCode.POSE_GAP, ""), QualityWarning(WarningCode.NO_FIX, "")),
    )
    with Exporter(tmp_path, ["npz", "tiff", "las", "ply", "dsm"], True, None) as exporter:
        exporter.add_frame(warned, [])
        exporter.add_frame(clean, [])

    def described(name):
        with tifffile.TiffFile(name) as tiff:
            return json.loads(tiff.pages[0].description)["warnings"]

    for frame, codes in (warned, ["pose_gap", "no_fix"]), (clean, []):
        stem = tmp_path / str(frame.image.time_us)
        assert np.load(f"{stem}.npz")["warnings"].tolist() == described(f"{stem}.tif") == codes
        records = laspy.read(f"{stem}.las").vlrs.get_by_id("rangefeed", [2])
        assert b"".join(record.record_data for record in records).decode().split() == codes
        comments = PlyData.read(f"{stem}.ply").comments
        assert [c for line in comments if "warnings" in line for c in line.split()[1:]] == codes
    assert described(tmp_path / "surface.tif") == ["pose_gap", "no_fix"]
