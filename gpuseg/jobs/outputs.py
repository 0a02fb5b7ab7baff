"""The table of all files that can be written beside a label map. `--help` reads it."""

from gpuseg import presets
from gpuseg.base.declarations import Output

_ALL = "segment", "refine", "batch"
_COMMON = (
    Output(
        "preview",
        "Draw a QC image of the result, as a PNG.",
        lambda files: files.picture,
        "picture",
        "preview.png",
        "desc-preview_dseg.png",
        commands=_ALL,
    ),
    Output(
        "fractions",
        "Write the partial-volume fractions.",
        lambda files: files.map("fractions"),
        bids="desc-fractions_probseg",
        turns_on="fractions",
    ),
    Output(
        "memberships",
        "Write the soft labels, which are not probabilities.",
        lambda files: files.map("memberships"),
        suffix="probseg",
        bids="desc-memberships_probseg",
        commands=_ALL,
    ),
    Output(
        "bias_field",
        "Write the bias field that --bias finds.",
        lambda files: files.map("bias_field"),
        suffix="biasfield",
        bids="desc-biasfield_{contrast}",
        needs="bias",
    ),
    Output(
        "corrected",
        "Write the bias-corrected image.",
        lambda files: files.map("corrected"),
        needs="bias",
    ),
    Output(
        "objects",
        "Write a number for each nucleus or lesion, or without those presets, for each connected "
        "component of every class but the first.",
        lambda files: files.objects,
        "objects",
        bids="desc-objects_dseg",
    ),
    Output(
        "save_model",
        "Write the fitted model as JSON, which --model applies to other images.",
        lambda files: files.result.model,
        "model",
        commands=("segment",),
    ),
)
OUTPUTS: dict[str, Output] = {output.name: output for output in _COMMON} | presets.OUTPUTS
