"""The covariance that the map of the diffuse sky gives some rows."""

from collections.abc import Callable

import numpy as np

from paracal_agent.resources import Resources
from paracal_agent.sky.model import Points
from paracal_agent.templates import diffuse_visibilities
from paracal_common.arrays import Array
from paracal_common.model.signal_model import N_TEMPLATES, DiffuseSky, template_mixture
from paracal_common.sky.elements import Element
from paracal_common.sky.survey_map import SkyMap


class Galaxy:
    """Templates do not depend on the gains, so they are kept for as long as there is room."""

    def __init__(
        self,
        diffuse: DiffuseSky,
        sky_map: Callable[[], SkyMap],
        hands: tuple[int, int],
        frequency_hz: Array,
        resources: Resources,
    ) -> None:
        self._diffuse, self._sky_map, self._hands = diffuse, sky_map, hands
        self._frequency_hz, self._resources = frequency_hz, resources
        self._kept: tuple[bytes, Array] | None = None
        self._reserved = 0

    def covariance(self, points: Points) -> Array:
        """A new half. A sky that is not fitted is built only once, and so needs no templates."""
        mixture = template_mixture(points.nominal, points.sources)
        if not self._diffuse.fitted and self._kept is None:
            return self._build(points, mixture[:, None])[:, 0]
        templates = self.templates(points)
        flat = templates.reshape(*templates.shape[:2], -1)
        mixed: Array = mixture[:, None].astype(flat.dtype) @ flat
        return mixed.reshape(templates[:, 0].shape)

    def templates(self, points: Points) -> Array:
        """(row, template, ...) halves: the map through the beam, and its two corrections."""
        key = points.antenna_enu_m.tobytes()
        if self._kept is None or self._kept[0] != key:
            self.release()
            each = np.tile(np.eye(N_TEMPLATES), (len(self._frequency_hz), 1, 1))
            built = self._build(points, each)
            self._kept = key, built
            self._reserved = built.nbytes * self._resources.reserve(built.nbytes)
        return self._kept[1]

    def end_step(self) -> None:
        if not self._reserved:
            self._kept = None

    def release(self) -> None:
        self._resources.release(self._reserved)
        self._kept, self._reserved = None, 0

    def _build(self, points: Points, mixtures: Array) -> Array:
        diffuse = self._diffuse
        built = diffuse_visibilities(
            self._sky_map(),
            Element(diffuse.element, diffuse.dipole_azimuth_deg),
            self._hands,
            diffuse.site,
            points.geometry.antenna_enu_m,
            self._frequency_hz,
            diffuse.time_unix_s,
            mixtures,
            points.sources.frame,
        )
        return built.astype(points.antenna_enu_m.dtype, copy=False)
