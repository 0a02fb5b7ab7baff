"""The whole energy for a network's output."""

from dataclasses import replace

from gpuseg.base.arrays import in_all_channels
from gpuseg.base.inspection import all_finite
from gpuseg.model.costs import Boundaries, Costs
from gpuseg.model.edges import Edges
from gpuseg.model.network.term import NetworkTerm
from gpuseg.model.scaling import Scaling
from gpuseg.model.scene import Scene


def network_costs(
    scene: Scene, data: NetworkTerm, boundaries: Boundaries, connected: tuple[int, ...]
) -> Costs:
    """Return the costs of a network's output. Where the image is not finite, it has no edges."""
    edges, image, finite = None, scene, None
    if boundaries.follow_edges:
        if not all_finite(scene.values):
            finite = in_all_channels(scene.xp.isfinite(scene.values))
            finite = finite if scene.inside is None else finite & scene.inside
            image = replace(scene, inside=finite)
        if image.count:
            edges = Edges(boundaries.edge_weight, Scaling.robust(image, None), finite)
    return Costs(scene, data, boundaries.alpha, boundaries.metric, edges, connected=connected)
