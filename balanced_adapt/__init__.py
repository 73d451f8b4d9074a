"""Mesh-to-mesh transfer that keeps geostrophic balance, for adaptive Firedrake ocean models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import TransferError, TransferWarning

if TYPE_CHECKING:
    from .adapt.loop import AdaptiveModel, adaptive_loop
    from .adapt.metric import hessian_metric
    from .adapt.mmg import remesh
    from .balance.diagnostics import (
        energy,
        helmholtz_decomposition,
        imbalance,
        imbalanced_kinetic_energy,
        l2_distance,
        volume,
    )
    from .fem.meshes import read_mesh
    from .hosts.animate import transfer
    from .hosts.goalie import GoalieTransferMixin
    from .hosts.thetis import transfer_thetis
    from .model.shallow_water import ShallowWater
    from .output.state import State, read_state, write_state
    from .registry import available_transfers, get_transfer, register_transfer
    from .strategies.operator import TransferOperator

# Loaded on first use: importing Firedrake takes a second, and hands it the command line.
_HOMES = {
    "adapt.loop": ["AdaptiveModel", "adaptive_loop"],
    "adapt.metric": ["hessian_metric"],
    "adapt.mmg": ["remesh"],
    "balance.diagnostics": [
        "energy",
        "helmholtz_decomposition",
        "imbalance",
        "imbalanced_kinetic_energy",
        "l2_distance",
        "volume",
    ],
    "fem.meshes": ["read_mesh"],
    "output.state": ["State", "read_state", "write_state"],
    "hosts.animate": ["transfer"],
    "hosts.goalie": ["GoalieTransferMixin"],
    "hosts.thetis": ["transfer_thetis"],
    "model.shallow_water": ["ShallowWater"],
    "registry": ["available_transfers", "get_transfer", "register_transfer"],
    "strategies.operator": ["TransferOperator"],
}

__all__ = [
    "AdaptiveModel",
    "GoalieTransferMixin",
    "ShallowWater",
    "State",
    "TransferError",
    "TransferOperator",
    "TransferWarning",
    "adaptive_loop",
    "available_transfers",
    "energy",
    "get_transfer",
    "helmholtz_decomposition",
    "hessian_metric",
    "imbalance",
    "imbalanced_kinetic_energy",
    "l2_distance",
    "read_mesh",
    "read_state",
    "register_transfer",
    "remesh",
    "transfer",
    "transfer_thetis",
    "volume",
    "write_state",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
