"""A policy in a training loop

A 64×64 network corrects droop. An ordinary optimiser trains it through the simulation.
"""

import matplotlib.pyplot as plt
import torch

import diffinv as di

torch.manual_seed(0)
inverter = di.Inverter(R=0.8, L=1.5e-3, E=120.0, i_max=10 / 3)
policy = di.NeuralResidual(di.PQDroop().requires_grad_(False), hidden=(64, 64))
optimiser = torch.optim.Adam(policy.net.parameters(), lr=3e-3)

losses = []
for _ in range(60):
    step = di.Step("PQ", before=(0, 0), after=800 * torch.rand(32, 2, dtype=torch.float64))
    loss = di.simulate(inverter, policy, step, t_end=0.02, save_every=None).tracking_error.mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
left.semilogy(losses)
left.set(xlabel="minibatch", ylabel="tracking error (s)")
for label, controller in (("droop", policy.inner), ("with the policy", policy)):
    run = di.simulate(inverter, controller, di.Step("PQ", (0, 0), (700, 400)), t_end=0.02)
    di.plot.current(run, right, label)
right.locator_params(nbins=5)
plt.show()
