"""A U-Net as a regressor: padded convolutions, dropout after pooling, one ReLU output."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from floodeye.survey.bathymetry.settings import Shape


class UNet(nn.Module):
    """Gives depth as a multiple of the mean training depth.

    It corrects a log-ratio guess, which goes on deepening where the soundings end; a network
    left to itself levels off there.
    No layer takes statistics of its input, so a tile's result does not depend on its size.
    """

    def __init__(self, band_count: int, shape: Shape) -> None:
        super().__init__()
        widths = [shape.width << level for level in range(shape.levels + 1)]
        self.first = _convolutions(band_count, shape.width)
        self.down = nn.ModuleList(_convolutions(a, b) for a, b in pairwise(widths))
        self.up = nn.ModuleList(_convolutions(a + b, b) for a, b in pairwise(widths[::-1]))
        # Sparse soundings teach a pixel's own colour much sooner than its surroundings.
        self.colour = _convolutions(band_count, 2 * shape.width, size=1)
        self.last = nn.Conv2d(3 * shape.width, 1, 1)

    def forward(self, inputs: Tensor, dropout: float = 0.0) -> Tensor:
        bands, guess = inputs[:, :-1], inputs[:, -1]
        features, skipped = self.first(bands), []
        for down in self.down:
            skipped.append(features)
            features = down(functional.dropout(functional.max_pool2d(features, 2), dropout))
        for up in self.up:
            doubled = functional.interpolate(features, scale_factor=2.0)
            features = up(torch.cat([doubled, skipped.pop()], dim=1))
        depth = guess + self.last(torch.cat([features, self.colour(bands)], dim=1))[:, 0]
        # A pixel stuck below zero would never learn again, so training lets a little through.
        return functional.leaky_relu(depth, 0.1) if self.training else functional.relu(depth)


def _convolutions(inputs: int, outputs: int, size: int = 3) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, size, padding=size // 2),
        nn.ReLU(inplace=True),
        nn.Conv2d(outputs, outputs, size, padding=size // 2),
        nn.ReLU(inplace=True),
    )
