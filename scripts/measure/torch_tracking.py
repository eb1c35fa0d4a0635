"""Measure the torch recipe of docs/guides/tracker.md, on many LoRA models side by side."""

import argparse

import numpy as np
import torch
from printing import format_share, print_header, print_row

import rlci

TRUE_PRODUCT = torch.outer(torch.tensor([1.0, -0.5, 0.5]), torch.tensor([0.8, 0.4, -0.4, 0.2]))
STEPS, BATCH, DATA_SET = 4_000, 32, 1_024


def slow_decay(optimizer):
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: (1 + t / 100) ** -0.55)


def cosine(optimizer):
    return torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)


def draw(runs, rows):
    x = torch.randn(runs, rows, 4)
    return x, x @ TRUE_PRODUCT.T + torch.randn(runs, rows, 3)


def stream(runs):
    while True:
        yield draw(runs, BATCH)


def epochs(runs):
    x, y = draw(runs, DATA_SET)
    while True:
        for rows in torch.randperm(DATA_SET).split(BATCH):
            yield x[:, rows], y[:, rows]


def track(runs, batches, optimizer_class, rate, schedule):
    """The frozen base layer cancels in the loss, so only the product is modelled."""
    a = (0.5 * torch.randn(runs, 1, 4)).requires_grad_()
    b = torch.zeros(runs, 3, 1, requires_grad=True)
    optimizer = optimizer_class([a, b], lr=rate)
    scheduler, tracker = schedule(optimizer), rlci.Tracker(shape=runs, warmup="auto")
    for _, (x, y) in zip(range(STEPS), batches(runs), strict=False):
        optimizer.zero_grad()
        (runs * torch.nn.functional.mse_loss(x @ (b @ a).mT, y)).backward()
        optimizer.step()
        scheduler.step()
        tracker.update((b @ a)[:, 0, 0])
    return tracker.interval()


SET_UPS = {
    "the recipe: SGD, fresh batches": (stream, torch.optim.SGD, 0.2, slow_decay),
    "Adam in place of SGD": (stream, torch.optim.Adam, 0.05, slow_decay),
    "a cosine schedule": (stream, torch.optim.SGD, 0.2, cosine),
    "125 epochs over 1,024 rows": (epochs, torch.optim.SGD, 0.2, slow_decay),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    torch.set_num_threads(1)
    truth = TRUE_PRODUCT[0, 0].item()
    print_header("training", "ok %", "ok held %", "half-width", "1.96 x the actual error")
    for name, set_up in SET_UPS.items():
        result = track(options.runs, *set_up)
        ok = result.status == "ok"
        error = np.sqrt(np.mean((result.estimate - truth) ** 2))
        print_row(
            name,
            format_share(ok),
            format_share(ok & result.covers(truth), ok),
            f"{np.median(result.half_width):.2g}",
            f"{1.96 * error:.2g}",
        )


if __name__ == "__main__":
    main()
