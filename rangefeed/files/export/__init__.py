"""Writes the files of `decode --out`.

Read in this order:

  exporter        takes each frame, and writes or hands on each format
  names           the file name of a frame
  annotations     the security markings and quality warnings that every file repeats
  ground          turns a located frame into points, for the formats below
  map_grid        the map projection and height datum of those points
  clouds          the LAS, LAZ and PLY writers
  surface         joins all frames into one elevation raster
  merged_cloud    joins all frames into one thinned point cloud
  tiff            the TIFF and GeoTIFF writer
  geojson         the flight's track, footprints and single points
"""
