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

    def covariance(self, points: Points, rows: Array | slice) -> Array:
        """(row, antenna, antenna). It must not be altered."""
        mixture = template_mixture(points.nominal, points.sources)
        if not self._diffuse.fitted:
            return self._build(points, mixture[:, None])[rows, 0]
        templates = self.templates(points)[rows]
        parts = templates.view(templates.real.dtype).reshape(*templates.shape[:2], -1)
        mixed: Array = (mixture[rows, None].astype(parts.dtype) @ parts).view(templates.dtype)
        return mixed.reshape(-1, *templates.shape[2:])

    def templates(self, points: Points) -> Array:
        """(row, template, antenna, antenna): the map through the beam, and its two corrections."""
        return self._build(points, np.tile(np.eye(N_TEMPLATES), (len(self._frequency_hz), 1, 1)))

    def end_step(self) -> None:
        if not self._reserved:
            self._kept = None

    def release(self) -> None:
        self._resources.release(self._reserved)
        self._kept, self._reserved = None, 0

    def _build(self, points: Points, mixtures: Array) -> Array:
        key = mixtures.tobytes() + points.antenna_enu_m.tobytes()
        if self._kept is not None and self._kept[0] == key:
            return self._kept[1]
        self.release()
        diffuse = self._diffuse
        built = diffuse_visibilities(
            self._sky_map(),
            Element(diffuse.element, diffuse.dipole_azimuth_deg),
            self._hands,
            diffuse.site,
            points.antenna_enu_m,
            self._frequency_hz,
            diffuse.time_unix_s,
            mixtures,
            points.steering.dtype,
        )
        self._kept, self._reserved = (
            (key, built),
            built.nbytes * self._resources.reserve(built.nbytes),
        )
        return built
