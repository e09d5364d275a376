"""Read mesh files.

`formats` turns a file into `Contents`, whose rows may lie on any ranks. Each format has a module,
which takes the numbers from `records` or has meshio read them through `library`. From there one
path serves all formats: `cells` checks and builds the mesh, `tag_files` and `selection` settle the
groups, and `tags` finds them on the mesh.
"""

from dolfinx_fvm._io.read.reader import read_mesh

__all__ = ["read_mesh"]
