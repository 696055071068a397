"""The files that a job writes. Each has a short name, and an ending that follows the job's stem."""

# The files that every image gets, whatever `--formats` says.
IMAGE_ENDINGS = {
    "edges": ".edges.png",
    "overlay": ".overlay.png",
    "smooth": ".smooth.png",
    "strips": ".strips.csv",
}

# The files that every volume gets.
VOLUME_ENDINGS = {"stack": ".edges.tif", "surfaces": ".surfaces.vtp", "plates": ".plates.csv"}

# The files that every field gets.
FIELD_ENDINGS = {
    "series": ".xdmf",
    "curves": ".pvd",
    "fronts": ".fronts.csv",
    "region_table": ".regions.csv",
}

# The further files that `--track` gives a field.
TRACK_ENDINGS = {"tracks": ".tracks.csv", "events": ".events.csv"}

# The further files that `--formats` can ask for, in the order in which the help lists them.
FORMATS = {
    "svg": ".svg",
    "geojson": ".geojson",
    "segments": ".segments.csv",
    "strength": ".strength.npy",
    "u": ".u.npy",
    "xdmf": ".xdmf",
    "vtx": ".bp",
    "vtk": ".vtp",
    "npz": ".result.npz",
    "regions": ".regions.tif",
    "mesh": ".mesh.xdmf",
    "geo": ".edges.tif",
    "vtu": ".vtu",
    "msh": ".msh",
    "inp": ".inp",
    "stl": ".stl",
}

# Those of the `FORMATS` that hold a mesh of the regions.
MESH_FORMATS = {"mesh", "vtu", "msh", "inp", "stl"}

# Those of the `FORMATS` that exist for a volume.
VOLUME_FORMATS = {"regions", "npz", *MESH_FORMATS}

# These come with the format `regions`, but are written only if the regions have phases.
PHASE_ENDINGS = {
    "phases": ".phases.tif",
    "phase_table": ".phases.csv",
    "phase_contacts": ".phase_contacts.csv",
}

# The files that a format brings with it.
COMPANION_ENDINGS = {
    "regions": {
        "region_table": ".regions.csv",
        "region_contacts": ".region_contacts.csv",
        **PHASE_ENDINGS,
    },
    "geo": {"map_lines": ".map.geojson"},
}

# The JSON record is written last, and so marks a finished job.
RECORD_ENDING = ".json"

CHECKPOINT_ENDING = ".checkpoint.npz"


def endings_of_formats(formats: list[str]) -> dict[str, str]:
    """Return the ending of each file that these `FORMATS` ask for, with their companions last."""
    endings = {name: FORMATS[name] for name in formats}
    for name, companions in COMPANION_ENDINGS.items():
        if name in formats:
            endings |= companions
    return endings


def with_hdf5_endings(endings: list[str]) -> list[str]:
    """Add the endings of the HDF5 files in which the XDMF files among these keep their arrays."""
    xdmf_endings = [ending for ending in endings if ending.endswith(".xdmf")]
    return endings + [ending.removesuffix(".xdmf") + ".h5" for ending in xdmf_endings]


def all_grid_endings() -> list[str]:
    """List the ending of every file that a finished job on an image or a volume can leave."""
    endings = IMAGE_ENDINGS | VOLUME_ENDINGS | endings_of_formats(list(FORMATS))
    return with_hdf5_endings([*endings.values(), RECORD_ENDING])
