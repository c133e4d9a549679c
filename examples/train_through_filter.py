"""Learn to combine sensors, with and without a low-rank filter after them. The data are simulated.

Each record is a tone of its own frequency. Three sensors hear it in white noise, and three others,
which are quieter, also hear a second tone. The filter removes noise but not tones, so a model that
is trained through it should lean on the noisy sensors.
"""

import torch

from hankel_tl.nn import LowRankFilter

SAMPLES, STEPS = 128, 60


def tones(count):
    frequency, phase = torch.rand(2, count, 1)
    return torch.cos((0.3 + 2.5 * frequency) * torch.arange(SAMPLES) + 6.28 * phase)


def records(count):
    clean, hum = tones(count), tones(count)
    noise = torch.randn(count, SAMPLES, 6) * torch.tensor([1.0, 1, 1, 0.3, 0.3, 0.3])
    return clean[..., None] + hum[..., None] * torch.tensor([0.0, 0, 0, 1, 1, 1]) + noise, clean


def trained(*last):
    model = torch.nn.Sequential(torch.nn.Linear(6, 1, bias=False), torch.nn.Flatten(), *last)
    torch.nn.init.constant_(model[0].weight, 0.1)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(STEPS):
        sensors, clean = records(16)
        optimiser.zero_grad()
        (model(sensors) - clean).square().mean().backward()
        optimiser.step()
    return model


torch.manual_seed(0)
sensors, clean = records(500)  # held out
plain = trained()
models = {
    "No filter": plain,
    "Filter added after training": torch.nn.Sequential(plain, LowRankFilter(2)),
    "Trained through the filter": trained(LowRankFilter(2)),
}
with torch.no_grad():
    errors = [(model(sensors) - clean).square().mean().sqrt() for model in models.values()]
for name, error in zip(models, errors):
    print(f"{name}: RMS error {error:.3f}")
assert errors[2] < errors[1] < errors[0]
