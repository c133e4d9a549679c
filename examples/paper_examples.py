"""The three examples of Ding, Qi and Wei, beside the figures that they print."""

import argparse

import numpy as np

import hankel_tl as htl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=1000, help="for Example 3; the paper ran 10,000")
trials = parser.parse_args().trials

print("Example 1")
H = htl.HankelTensor([1, 0, 1, 0, 1, 0, 1, 0, 1], order=4)
print("  Takagi values:", htl.takagi(H.associated_matrix())[1], " paper: 3 and 2")
for term, printed in zip(htl.sos_decomposition(H).terms, ("1 0 1 0 1", "0 1 0 1 0")):
    print("  generator of a square:", term.generator.round(12) + 0, " paper:", printed)
v = htl.vandermonde_decomposition(H)
print("  poles", v.poles, "with coefficients", v.coefficients, " paper: -1 and 1, with 1/2 each")

print("Example 2\n      pole   paper  coefficient   paper")
v = htl.vandermonde_decomposition(htl.hilbert_tensor(4, 5), gamma=1 / 18)
poles = [0.0159, 0.0820, 0.1933, 0.3379, 0.5000, 0.6621, 0.8067, 0.9180, 0.9841]
coefficients = [0.0406, 0.0903, 0.1303, 0.1562, 0.1651, 0.1562, 0.1303, 0.0903, 0.0406]
for row in zip(v.poles, poles, v.coefficients, coefficients):
    print("  {:.6f}  {:.4f}     {:.6f}  {:.4f}".format(*row))
assert np.allclose([v.poles, v.coefficients], [poles, coefficients], atol=1e-4)

errors = []
for pair in np.sort(np.random.default_rng(0).random((trials, 2))):
    H = htl.vandermonde_tensor([0, *pair, np.inf], [1, 1, 1, 1], (10,) * 4)
    found = htl.vandermonde_decomposition(H).poles[1:3]
    errors.append(np.linalg.norm(found - pair) / np.linalg.norm(pair))
print(f"Example 3, {trials} trials with poles from U(0, 1)")
print(f"  mean relative error {np.mean(errors):.1e}  paper: 4.7895e-12")
