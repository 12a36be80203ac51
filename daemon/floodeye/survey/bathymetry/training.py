"""Train a U-Net, or go on training one, on the pixels whose depth is known."""

import copy
import math

import torch
from torch import Tensor

from floodeye.errors import FloodeyeError, UsageError
from floodeye.survey.bathymetry.dataset import TrainingSet
from floodeye.survey.bathymetry.logratio import fit_log_ratio
from floodeye.survey.bathymetry.model import Card, Model, Scaling
from floodeye.survey.bathymetry.patches import Patches
from floodeye.survey.bathymetry.settings import Schedule, Shape
from floodeye.survey.bathymetry.unet import UNet
from floodeye.survey.progress import Track, silently

_FINE_TUNING_RATE = 0.3


def train(
    data: TrainingSet,
    start: Shape | Model,
    schedule: Schedule,
    track: Track = silently,
) -> Model:
    """From scratch given a shape; fine-tunes a copy given a model. Test depths are never read."""
    if isinstance(start, Model):
        data = _suited(data, start)
        rate = schedule.learning_rate * _FINE_TUNING_RATE
        schedule = schedule.model_copy(update={"learning_rate": rate})
    patches = Patches(data, schedule.seed)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(schedule.seed)
        model = _starting_model(data, patches, start)
        _descend(model, patches, schedule, track)
    return model


def masked_rmse(predicted: Tensor, target: Tensor) -> Tensor:
    """Over the pixels whose target is not NaN."""
    known = target.isfinite()
    return ((predicted[known] - target[known]).square().mean() + 1e-8).sqrt()


def _suited(data: TrainingSet, model: Model) -> TrainingSet:
    if model.card.quantity != data.quantity:
        raise UsageError(
            "one of the model and the training set is of oriented frames, the other of an "
            "orthoimage; fine-tune on the same kind, or train from scratch"
        )
    return data.with_bands(model.card.band_names)


def _starting_model(data: TrainingSet, patches: Patches, start: Shape | Model) -> Model:
    values, metres = patches.pixels()
    card = Card(
        band_names=data.band_names,
        quantity=data.quantity,
        pixel_m=data.pixel_m,
        deepest_m=float(metres.max()),
        darkest=values.min(axis=1).tolist(),
        brightest=values.max(axis=1).tolist(),
        shape=start.card.shape if isinstance(start, Model) else start,
        scaling=start.card.scaling if isinstance(start, Model) else Scaling.of(values, metres),
        log_ratio=fit_log_ratio(values, metres),
    )
    if isinstance(start, Model):
        return Model(card, copy.deepcopy(start.network))
    return Model(card, UNet(len(data.band_names), start))


def _descend(model: Model, patches: Patches, schedule: Schedule, track: Track) -> None:
    network, scaling = model.network.train(), model.card.scaling
    size_px = schedule.patch_px + -schedule.patch_px % model.card.shape.stride_px
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.01, fused=True)
    steps = schedule.steps_for(len(patches))
    for step in track(range(steps), "Training"):
        optimiser.param_groups[0]["lr"] = schedule.learning_rate * _rate(step / steps)
        inputs, metres = patches.batch(schedule.batch, size_px, scaling, schedule.gain_jitter)
        tensor = torch.from_numpy(inputs).contiguous(memory_format=torch.channels_last)
        loss = masked_rmse(
            network(tensor, schedule.dropout), torch.from_numpy(metres) / scaling.depth_m
        )
        if not loss.isfinite():
            raise FloodeyeError("the training diverged; check the depths, or try another --seed")
        optimiser.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()


def _rate(progress: float) -> float:
    """A short warm-up, then a cosine down to nothing."""
    return min(1.0, 0.1 + progress * 18) * (1 + math.cos(math.pi * progress)) / 2
