"""Mesh-to-mesh transfer that keeps geostrophic balance, for adaptive Firedrake ocean models.

The examples in these docstrings follow on from this one, which makes an eddy that is in balance
for f = 1e-4/s:

>>> import firedrake as fd
>>> import balanced_adapt as ba
>>> def eddy(mesh):
...     x, y = fd.SpatialCoordinate(mesh) * fd.pi / 1e6
...     eta = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(fd.sin(x) * fd.sin(y))
...     u = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1))
...     return u.interpolate(9.81 / 1e-4 * fd.perp(fd.grad(eta))), eta
"""

import lazy_loader as _lazy

# __init__.pyi lists the public names. Each is loaded on first use, because importing Firedrake
# takes a second, and hands it the command line.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
