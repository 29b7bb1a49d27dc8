"""A script: vtk_process.py FILE RESULT BYTES reads a file with VTK, within BYTES more memory, into NumPy's format.

It has a process of its own since VTK aborts on some damaged files, and it imports nothing of fem_ocp's.
"""

import resource
import sys
from typing import Any

import numpy as np
from vtkmodules import vtkCommonCore, vtkFiltersCore, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy


def read_grid(path: str) -> Any:
    """Return all pieces of a data set as one unstructured grid, or exit with VTK's complaint."""
    complaints = vtkCommonCore.vtkStringOutputWindow()
    vtkCommonCore.vtkOutputWindow.SetInstance(complaints)
    vtkCommonCore.vtkLogger.SetStderrVerbosity(vtkCommonCore.vtkLogger.VERBOSITY_OFF)
    reader: Any
    if path.endswith(".vtk"):
        reader = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    else:
        is_split = path.lower().endswith(".pvtu")
        reader = vtkIOXML.vtkXMLPUnstructuredGridReader() if is_split else vtkIOXML.vtkXMLUnstructuredGridReader()
    reader.SetFileName(path)
    reader.Update()
    grid = reader.GetOutput()
    if complaints.GetOutput() or grid is None:
        lines = [line for line in complaints.GetOutput().splitlines() if line and ", line " not in line]
        sys.exit("VTK: " + (lines[0].split("): ")[-1] if lines else "no data set"))
    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    converter = vtkFiltersCore.vtkAppendFilter()
    converter.SetInputData(grid)
    converter.Update()
    return converter.GetOutput()


def arrays_of(grid: Any) -> dict[str, np.ndarray]:
    """Return points, cells and their data, and for each kind of cell its name and its nodes' reference points."""
    if not grid.GetNumberOfCells():
        return {}
    cells = grid.GetCells()
    types = grid.GetCellTypesArray() if vtkCommonCore.vtkVersion.GetVTKVersion() < "9.6" else grid.GetCellTypes()
    found = {"points": grid.GetPoints().GetData(), "types": types}
    found |= {"offsets": cells.GetOffsetsArray(), "nodes": cells.GetConnectivityArray()}
    for kind, data in (("cell ", grid.GetCellData()), ("field ", grid.GetFieldData())):
        numeric = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
        found |= {kind + (array.GetName() or ""): array for array in numeric}
    result = {name: vtk_to_numpy(array) for name, array in found.items()}
    if len(result["types"]) + 1 != len(result["offsets"]) or result["offsets"][-1] != len(result["nodes"]):
        sys.exit("VTK: the cells and their types do not match")
    if not 0 <= result["nodes"].min() <= result["nodes"].max() < len(result["points"]):
        sys.exit("VTK: its cells use nodes that it does not have")
    kinds = np.column_stack([result["types"], np.diff(result["offsets"])])
    _, firsts, result["kinds"] = np.unique(kinds @ [1, 256], return_index=True, return_inverse=True)
    for number, first in enumerate(firsts):
        cell = grid.GetCell(first)
        result[f"name {number}"] = np.array(cell.GetClassName())
        result[f"reference {number}"] = np.reshape(cell.GetParametricCoords() or (), (-1, 3))
    return result


def limit_memory(more: int) -> None:
    """Let the address space grow by `more` bytes at most, where the system says how large it is."""
    try:
        with open("/proc/self/statm") as status:
            wanted = int(status.read().split()[0]) * resource.getpagesize() + more
    except OSError:
        return
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (wanted if soft == resource.RLIM_INFINITY else min(wanted, soft), hard))


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    limit_memory(int(sys.argv[3]))
    np.savez(sys.argv[2], allow_pickle=False, **arrays_of(read_grid(sys.argv[1])))
