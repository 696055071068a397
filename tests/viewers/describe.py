"""For pvpython: the times of a file, and the cells, bounds and arrays at each, as JSON."""

import json
import sys

from paraview import servermanager, simple


def leaves(data):
    if not data.IsA("vtkCompositeDataSet"):
        yield data
        return
    walk = data.NewIterator()
    while not walk.IsDoneWithTraversal():
        yield walk.GetCurrentDataObject()
        walk.GoToNextItem()


def described(reader, time):
    reader.UpdatePipeline(time)
    arrays, information = {}, reader.GetDataInformation()
    for leaf in leaves(servermanager.Fetch(reader)):
        for fields in leaf.GetPointData(), leaf.GetCellData():
            for array in map(fields.GetArray, range(fields.GetNumberOfArrays())):
                arrays[array.GetName()] = array.GetRange()
    return {"cells": information.GetNumberOfCells(), "bounds": information.GetBounds(), **arrays}


path, *kind = sys.argv[1:]
reader = getattr(simple, kind[0])(FileName=[path]) if kind else simple.OpenDataFile(path)
reader.UpdatePipelineInformation()
times = getattr(reader, "TimestepValues", [])
times = [times] if isinstance(times, float) else list(times)
print(json.dumps({"times": times, "steps": [described(reader, time) for time in times or [None]]}))
