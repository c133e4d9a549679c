"""Print how far gradients from two gloo processes are from those of one on the joined batch."""

import copy
import sys

import torch
from torch import distributed

from hankel_tl.nn import HankelForm, HankelLinear, LowRankFilter, StrongHankelForm


def work(rank, store):
    distributed.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=2)
    torch.manual_seed(0)
    alone = torch.nn.Sequential(
        HankelLinear(5, 12, channels=8),
        LowRankFilter(2),
        HankelLinear(12, 6),
        HankelForm(6, 3, 4),
        StrongHankelForm(4, 2, 3),
    )
    shared = torch.nn.parallel.DistributedDataParallel(copy.deepcopy(alone.double()))
    x = torch.randn(2, 3, 8, 5, dtype=torch.float64)
    shared(x[rank]).mean().backward()
    alone(x).mean().backward()
    pairs = zip(alone.parameters(), shared.parameters())
    if rank == 0:
        print(max(((a.grad - b.grad).norm() / a.grad.norm()).item() for a, b in pairs))
    distributed.barrier()
    distributed.destroy_process_group()


if __name__ == "__main__":
    torch.multiprocessing.spawn(work, args=(sys.argv[1],), nprocs=2)
