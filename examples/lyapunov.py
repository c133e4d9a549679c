"""Train a Lyapunov function for the system dx/dt = A x, and prove that it is one."""

import numpy as np
import torch

import hankel_tl as htl
from hankel_tl.nn import StrongHankelForm

# Stable, but so far from normal that the length of x grows at first.
A = torch.tensor([[-1.0, 4.0], [-0.25, -1.0]], dtype=torch.float64)

torch.manual_seed(0)
V = StrongHankelForm(dim=2, order=4, rank=4, dtype=torch.float64)
optimiser = torch.optim.Adam(V.parameters(), lr=0.03)
angles = torch.linspace(0, torch.pi, 200, dtype=torch.float64)
x = torch.stack([angles.cos(), angles.sin()], dim=1).requires_grad_()

for step in range(1000):
    values = V(x)
    (slopes,) = torch.autograd.grad(values.sum(), x, create_graph=True)
    rates = (slopes * (x @ A.T)).sum(dim=1) / values
    if step % 20 == 0 or rates.max() < -2:
        print(f"step {step}: the worst (dV/dt) / V is {rates.max():.3f}")
    if rates.max() < -2:
        break
    optimiser.zero_grad()
    torch.relu(rates + 2.5).mean().backward()
    optimiser.step()

with torch.no_grad():
    H = V.to_hankel().to_backend("numpy")
    print("V(x) is the sum of the squares of x' T x, for these T:")
    for term in V.sos_decomposition().terms:
        print(" ", term.to_tensor().numpy().round(4).tolist())

# dV/dt = 4 H x^3 (A x). In dimension 2 every symmetric tensor is Hankel.
derivative = htl.nearest_hankel(np.asarray(4 * H.mode_dot(A.numpy().T, 0)))
verdicts = htl.definiteness(H).verdict, htl.definiteness(derivative).verdict
print("V is {}, and dV/dt is {}.".format(*verdicts))
assert verdicts == ("positive definite", "negative definite")
