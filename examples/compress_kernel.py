"""Train a long convolution with a Hankel nuclear norm penalty, then replace it by six poles."""

import warnings

import torch

import hankel_tl as htl

TAPS, SAMPLES, STEPS = 2047, 2000, 80


def convolve(kernel, x):
    spectrum = torch.fft.rfft(kernel, len(x)) * torch.fft.rfft(x)
    return torch.fft.irfft(spectrum, len(x))[TAPS - 1 :]


def train(x, y, penalty):
    kernel = torch.zeros(TAPS, dtype=x.dtype, requires_grad=True)
    H = htl.HankelTensor(kernel, order=2)  # it follows the kernel through training
    optimiser = torch.optim.Adam([kernel], lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        loss = (convolve(kernel, x) - y).square().mean()
        if penalty:  # once the rest are small, the leading singular values are the nuclear norm
            loss = loss + penalty * htl.truncated_svd(H, rank=24)[1].sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return kernel.detach()


# The system to be learned rings at three frequencies. Its output has unit variance.
torch.manual_seed(0)
k = torch.arange(TAPS, dtype=torch.float64)
modes = [(1, 0.002, 0.05), (0.7, 0.004, 0.21), (0.5, 0.003, 0.9)]
system = sum(size * torch.exp(-decay * k) * torch.cos(turn * k) for size, decay, turn in modes)
system /= system.norm()
x, unseen = (torch.randn(TAPS - 1 + count, dtype=k.dtype) for count in (SAMPLES, 10 * SAMPLES))
y = convolve(system, x) + 0.1 * torch.randn(SAMPLES, dtype=k.dtype)

print("penalty  changed by six poles  error on new input: kernel  poles")
errors = {}
for penalty in (0, 0.003):
    kernel = train(x, y, penalty)
    with warnings.catch_warnings(action="ignore", category=htl.AccuracyWarning):
        fit = htl.fit_exponentials(kernel, rank=6, constraint="stable")
    long, errors[penalty] = (convolve(w - system, unseen).std() for w in (kernel, fit.predict(k)))
    print(f"{penalty:7}  {fit.residual:20.0%}  {long:26.2f}  {errors[penalty]:5.2f}")
assert errors[0.003] < errors[0]
