"""One field for each of several kernels, at the same lengthscale."""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure

from gpsample_torch import GPPriorSampler, Grid

SAMPLERS = {
    "Matérn 1/2": GPPriorSampler("matern12", lengthscale=0.1),
    "Matérn 3/2": GPPriorSampler("matern32", lengthscale=0.1),
    "RBF": GPPriorSampler("rbf", lengthscale=0.1),
    "Matérn 3/2, two lengthscales": GPPriorSampler("matern32", lengthscale=torch.tensor([0.03, 0.3])),
}


def main(picture: Path, side: int = 200) -> dict[str, float]:
    """Returns each field's RMS step between neighbouring nodes."""
    generator, figure = torch.Generator().manual_seed(0), Figure(figsize=(11, 3), layout="constrained")
    fields = {name: sampler(Grid((side, side)), generator=generator) for name, sampler in SAMPLERS.items()}
    for axes, (name, field) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
        axes.imshow(field, cmap="RdBu_r", vmin=-3, vmax=3)
        axes.set(title=name, xticks=[], yticks=[])
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=80)
    return {name: field.diff().square().mean().sqrt().item() for name, field in fields.items()}


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "kernels.png"))
