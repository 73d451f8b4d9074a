"""``balanced-adapt list``"""

from argparse import Namespace

from balanced_adapt.base.errors import TransferError
from balanced_adapt.transfers.registry import available_transfers, find_strategy

from .console import say


def execute(_: Namespace) -> None:
    names = available_transfers()
    for name in names:
        try:
            summary = (find_strategy(name).__doc__ or "").strip().partition("\n")[0]
        except TransferError as error:
            summary = str(error)
        say(f"{name:{max(map(len, names))}}  {summary}".rstrip())
