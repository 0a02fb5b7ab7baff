"""`gpuseg.nn.Refined`: `refine` as a dictionary transform of MONAI."""

import inspect
from collections.abc import Hashable, Mapping
from typing import Any

import torch

from gpuseg.base.errors import InputError
from gpuseg.nn import tensors
from gpuseg.nn.functional import refine

try:
    from monai.data import MetaTensor
    from monai.transforms import MapTransform
except ImportError as error:
    raise ImportError(
        'gpuseg.nn.Refined needs MONAI; install the monai extra: pip install "gpuseg[monai]"'
    ) from error


class Refined(MapTransform):
    """Replace probabilities of shape (C, *grid) by refined labels of shape (1, *grid).

    It takes the place of ``AsDiscreted(argmax=True)``. The voxel size comes from the affine of the
    probabilities or else of the image, and a MetaTensor keeps its metadata.

    Parameters
    ----------
    keys : key or sequence of keys
        The entries to refine.
    image_key, mask_key : key, optional
        The entries that hold the image, (channels, *grid), and the mask, (1, *grid).
    allow_missing_keys : bool
        Whether an absent entry of `keys` is skipped.
    **options
        Further arguments of `gpuseg.nn.refine`, such as `alpha` and `logits`.

    Examples
    --------
    >>> import torch
    >>> from gpuseg import nn
    >>> item = {"pred": torch.zeros(3, 8, 8, 8), "image": torch.zeros(1, 8, 8, 8)}
    >>> item["pred"][2] = 5
    >>> labels = nn.Refined("pred", image_key="image", logits=True)(item)["pred"]
    >>> tuple(labels.shape), labels.unique().tolist()
    ((1, 8, 8, 8), [2])
    """

    def __init__(
        self,
        keys: Any,
        image_key: Hashable | None = None,
        mask_key: Hashable | None = None,
        allow_missing_keys: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        inspect.signature(refine).bind(None, None, **options)  # a wrong name fails now
        self.image_key, self.mask_key, self.options = image_key, mask_key, options

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        out, options = dict(data), dict(self.options)
        for key in self.key_iterator(out):
            image = None if self.image_key is None else tensors.of(data[self.image_key])
            if self.mask_key is not None:
                options["mask"] = tensors.of(data[self.mask_key])[None]
            maps = tensors.of(out[key])
            if maps.ndim not in (3, 4):
                raise InputError(
                    f"{key!r} has shape {tuple(maps.shape)}, but a transform takes one item, "
                    "(C, *grid); use decollate_batch first, or gpuseg.nn.refine on the batch"
                )
            given: dict[str, Any] = {"spacing": _spacing(maps, image)} | options
            labels = refine(
                _plain(maps)[None], None if image is None else _plain(image)[None], **given
            )
            out[key] = (
                MetaTensor(labels).copy_meta_from(maps) if isinstance(maps, MetaTensor) else labels
            )
        return out


def _plain(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.as_subclass(torch.Tensor)


def _spacing(maps: torch.Tensor, image: torch.Tensor | None) -> list[float] | None:
    """The identity counts as no affine, because it is what a MetaTensor has by default."""
    affines = [tensor.affine.cpu() for tensor in (maps, image) if isinstance(tensor, MetaTensor)]
    affines = [a for a in affines if not torch.equal(a, torch.eye(len(a), dtype=a.dtype))]
    corners = [affine[: maps.ndim - 1, [*range(maps.ndim - 1), -1]] for affine in affines]
    if len(corners) > 1 and not torch.allclose(*corners, atol=1e-3):
        raise InputError(
            "the probabilities and the image have different affines; invert the image too, or "
            "apply Refined before Invertd and give that nearest_interp=True, as it then gets labels"
        )
    return affines[0][:-1, : maps.ndim - 1].norm(dim=0).tolist() if affines else None
