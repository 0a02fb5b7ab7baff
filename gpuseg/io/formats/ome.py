"""The metadata of OME-Zarr 0.4 and 0.5: axes, scale and translation, and a label map's legend."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpuseg.base.errors import InputError, warn
from gpuseg.io import colours
from gpuseg.io.geometry import units
from gpuseg.io.geometry.affines import LPS, Geometry, usable_affine
from gpuseg.io.segments import Entry

_TYPES = {"space": "s", "channel": "c", "time": "t"}
_NAMES = {"x": "s", "y": "s", "z": "s", "c": "c", "t": "t"}
_STEPS = ("scale", "translation")


def describe(
    image: Mapping[str, Any], shape: tuple[int, ...], version: str, name: str
) -> tuple[str, Geometry]:
    """Return the role of each axis of a multiscale image's finest level, and its geometry."""
    axes = image.get("axes") or list("tczyx"[-len(shape) :])
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    roles = "".join(
        _TYPES.get(axis["type"], "?") if axis.get("type") else _NAMES.get(axis["name"].lower(), "?")
        for axis in axes
    )
    roles = roles.replace("?", "c" if "t" in roles else "t", 1).replace("?", "c")
    space = [axis for axis, role in enumerate(roles) if role == "s"]
    if len(roles) != len(shape) or len(space) not in (2, 3):
        raise InputError(
            f"{name} has the axes {[axis['name'] for axis in axes]} for an array of shape {shape}; "
            'an image has one for each, two or three of them of the type "space"'
        )
    scale, shift = np.ones(len(shape)), np.zeros(len(shape))
    for owner in (image["datasets"][0], image):
        for step in owner.get("coordinateTransformations", ()):
            if step["type"] != "identity" and not (step["type"] in _STEPS and step["type"] in step):
                raise InputError(
                    f"{name} has a transformation, {step}, that is not a scale or translation; "
                    "give the folder of its array, and --spacing"
                )
            scale = scale * step.get("scale", 1)
            shift = shift * step.get("scale", 1) + step.get("translation", 0)

    axes, scale, shift = [axes[axis] for axis in space], scale[space], shift[space]
    mm = np.array([units.millimetres(axis.get("unit"), name) for axis in axes])
    names = [axis["name"].lower() for axis in axes]
    is_named = len(set(names) & set("xyz")) == len(names)
    rows = ["xyz".index(name) for name in names] if is_named else [*range(len(names))][::-1]
    rows += [row for row in range(3) if row not in rows]
    affine = np.diag([0.0, 0.0, 0.0, 1.0])
    affine[rows, range(3)], affine[rows[: len(mm)], 3] = [*(scale * mm), 1][:3], shift * mm
    kept = {
        "version": version,
        "axes": axes,
        "scale": scale.tolist(),
        "translation": shift.tolist(),
    }
    return roles, Geometry(
        tuple(shape[axis] for axis in space),
        tuple(abs(scale * mm).tolist()),
        usable_affine(LPS @ affine, len(space)),
        ome=kept,
        is_picture=True,
    )


def legend(metadata: Mapping[str, Any]) -> dict[int, Entry]:
    described = metadata.get("image-label") or {}
    names = {row["label-value"]: row.get("name") for row in described.get("properties", ())}
    tints = {row["label-value"]: row.get("rgba") for row in described.get("colors", ())}
    return {
        int(label): Entry(
            names.get(label) and str(names[label]),
            colours.from_parts(tints[label][:3]) if tints.get(label) else None,
        )
        for label in names | tints
    }


def channel_names(metadata: Mapping[str, Any]) -> tuple[str, ...]:
    channels = (metadata.get("omero") or {}).get("channels") or ()
    return tuple(str(channel.get("label") or "") for channel in channels)


def placed(geometry: Geometry, spacing: tuple[float, ...] | None) -> dict[str, Any]:
    """Return the version, axes, scale and translation of a result."""
    ndim = len(geometry.shape)
    if geometry.ome is not None and all(geometry.spacing or ()):
        return geometry.ome
    names, scale, shift = list("zyx"[-ndim:]), list(spacing or (1.0,) * ndim), [0.0] * ndim
    if geometry.affine is not None:
        from scipy.optimize import linear_sum_assignment

        affine = LPS @ geometry.affine
        lengths = np.linalg.norm(affine[:3, :ndim], axis=0)
        rows = linear_sum_assignment(-abs(affine[:3, :ndim] / lengths).T)[1]
        along = affine[rows, range(ndim)]
        if (abs(along) < (1 - 1e-7) * lengths).any():
            warn(
                "OME-Zarr cannot hold the image's rotation, so other programs will show the result "
                "upright; to overlay it on the image, write .nii.gz or .nrrd"
            )
        names, shift = ["xyz"[row] for row in rows], (affine[rows, 3] + 0.0).tolist()
        scale = np.copysign(lengths, along).tolist()
    unit = {"unit": "millimeter"} if spacing else {}
    axes = [{"name": name, "type": "space", **unit} for name in names]
    return {"version": "0.5", "axes": axes, "scale": scale, "translation": shift}


def attributes(
    place: Mapping[str, Any], channels: bool, classes: Sequence[Mapping[str, Any]] | None
) -> dict[str, Any]:
    """Return those of a group whose one level is the array "0". A label map has `classes`."""
    axes = [{"name": "c", "type": "channel"}] * channels
    axes += [{"type": "space"} | axis for axis in place["axes"]]
    steps = [
        {"type": kind, kind: [neutral] * channels + place[kind]}
        for kind, neutral in zip(_STEPS, (1.0, 0.0), strict=True)
    ]
    # From 0.5 on, the version stands once, and all of this under one key.
    old = {"version": "0.4"} if place["version"] == "0.4" else {}
    level = {"path": "0", "coordinateTransformations": steps}
    out: dict[str, Any] = {
        "multiscales": [old | {"name": "gpuseg", "axes": axes, "datasets": [level]}]
    }
    if classes:
        out["image-label"] = old | {
            "colors": [
                {
                    "label-value": row["index"],
                    "rgba": [*colours.to_parts(row["color"]), 255 * bool(row["index"])],
                }
                for row in classes
            ],
            "properties": [{"label-value": row["index"], "name": row["name"]} for row in classes],
        }
    return out if old else {"ome": {"version": "0.5", **out}}
