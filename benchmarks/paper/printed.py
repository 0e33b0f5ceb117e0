"""The figures printed in Sun, Zhang, Kim and Rao's tables, for showing beside ours."""

from typing import NamedTuple


class Printed(NamedTuple):
    mean: float  # of the number of clusters
    variance: float
    clusters: int  # in the Binder partition
    test: float | None
    lpml: float
    speed: float | None = None  # effective draws a second, on the authors' machine


TABLES = {
    "galaxy": {
        "Bianchini et al.": Printed(6.00, 1.218, 7, None, -207.94, 0.02),
        "no repulsion": Printed(7.69, 4.082, 6, None, -210.13),
        "hardcore 5": Printed(3.37, 0.305, 3, None, -212.05),
        "hardcore learned": Printed(5.51, 0.934, 6, None, -208.83),
        "probabilistic 5": Printed(3.47, 0.3772, 3, None, -212.36),
        "probabilistic learned": Printed(6.23, 1.8120, 6, None, -209.43),
    },
    "faithful": {
        "Xie and Xu": Printed(3.71, 0.212, 4, -104.32, -464.22, 0.01),
        "no repulsion": Printed(4.02, 0.018, 4, -95.80, -421.17),
        "hardcore 2": Printed(3.00, 0.000, 3, -114.84, -489.83),
        "hardcore learned": Printed(4.01, 0.012, 4, -95.77, -420.54),
        "probabilistic 2": Printed(4.00, 0.0000, 4, -95.93, -419.85),
        "probabilistic learned": Printed(4.01, 0.0138, 4, -95.96, -420.94),
    },
    "chicago": {
        "no repulsion": Printed(5.20, 0.4028, 5, 252.54, 1349.08),
        "hardcore 0.1": Printed(3.51, 0.2859, 3, 248.72, 1312.30),
        "hardcore 0.2": Printed(2.00, 0.0000, 2, 232.95, 1223.68),
        "hardcore learned": Printed(3.68, 0.2416, 4, 248.51, 1318.73),
        "probabilistic 0.1": Printed(4.39, 0.2703, 5, 251.21, 1341.60),
        "probabilistic 0.2": Printed(3.00, 0.0000, 3, 247.43, 1321.11),
        "probabilistic learned": Printed(3.00, 0.0040, 3, 246.73, 1324.53),
    },
    "protein": {
        "no repulsion": Printed(12.29, 4.1242, 14, -177.43, -644.23),
        "hardcore π/4": Printed(10.22, 1.6658, 12, -177.52, -646.58),
        "hardcore π/2": Printed(5.55, 0.3999, 6, -199.78, -703.62),
        "hardcore learned": Printed(11.13, 2.5746, 9, -177.76, -647.00),
        "probabilistic π/4": Printed(10.14, 1.5298, 9, -142.36, -618.13),
        "probabilistic π/2": Printed(7.37, 0.4056, 7, -145.14, -625.13),
        "probabilistic learned": Printed(10.85, 1.9969, 11, -143.64, -622.55),
    },
    "crossing": {
        "no repulsion": Printed(2.30, 0.2642, 2, -1103.53, -2224.42),
        "printed density radius": Printed(1.00, 0.0000, 1, -1252.76, -2492.42),
        "k-means radius": Printed(2.02, 0.0158, 2, -1103.11, -2224.11),
    },
    "skewed": {
        "no repulsion": Printed(3.95, 1.2311, 4, -482.38, -984.73),
        "printed density radius": Printed(1.00, 0.0000, 1, -529.08, -1048.62),
        "k-means radius": Printed(2.12, 0.1220, 2, -483.90, -993.93),
    },
}

DENSITY_RADIUS = {"crossing": 14.599, "skewed": 7.342}
KMEANS_RADIUS = {"crossing": 4.210, "skewed": 1.960}
