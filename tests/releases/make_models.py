"""Write the stored models of the installed release: python make_models.py FOLDER [dinov2]

They are made once for each format version, and never again.
"""

import sys
from pathlib import Path

import numpy as np

import gpuseg


def stripes(seed):
    truth = 1 + np.indices((90, 80)).sum(axis=0) // 20 % 3
    return 50 * truth + np.random.default_rng(seed).normal(0, 12, truth.shape), truth


def main():
    folder, (image, truth) = Path(sys.argv[1]), stripes(0)
    folder.mkdir(exist_ok=True)
    models = {
        "classifier": gpuseg.train([(image, truth)]),
        "classes": gpuseg.segment(image, 3).model,
    }
    if sys.argv[2:]:
        models = {"dinov2": gpuseg.train([(image, truth)], features="dinov2")}
    for name, model in models.items():
        model.save(folder / f"{name}.json", names=["dark", "grey", "bright"])
        labels = gpuseg.segment(1.5 * stripes(1)[0], alpha=0.1, model=model).labels
        np.savez_compressed(folder / f"{name}.npz", labels=labels)


if __name__ == "__main__":
    main()
